"""report.html: one page with no script and no link to another file."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from .. import DEEM, __version__
from .._readers.wording import counted, some
from ..metrics import Stability
from .console import in_flags
from .demographics import describe_clusters
from .figures import REGIONS, Picture
from .labels import Labels
from .markup import figure, section, table, tag, terms
from .methods import REFERENCE, describe_methods
from .results import Results

_LISTED_IDS = 5
_LISTED_REGIONS = 15
_FIRM = 0.8  # The stability from which a sample is not listed as unsettled.
_REGION_HEADS = {"peak_name": "Peak's column", "effect": "Effect (SD)"}
_REGION_HEADS |= {f"{axis}_mm": f"{axis} (mm)" for axis in "xyz"}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
  max-width: 54rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; line-height: 1.25; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2rem 0 .4rem; border-bottom: 1px solid #d8dde3; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1rem 1.5rem; }
dt, figcaption, footer { color: #57606a; }
dd, figure { margin: 0; }
dd, p { overflow-wrap: anywhere; }
img { display: block; max-width: 100%; margin: .75rem auto 0; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem 1.1rem .25rem 0; text-align: left; vertical-align: top; }
tr + tr { border-top: 1px solid #eceff2; }
.table { overflow-x: auto; }
.warnings { background: #fff6dd; border-left: 4px solid #d4a017; padding: .6rem 1rem .6rem 2rem;
  overflow-wrap: anywhere; }
details, footer { margin-top: 2rem; }
summary { cursor: pointer; }
@media screen and (max-width: 44rem) { th, td { white-space: nowrap; } }
@media print { body { margin: 0 auto; font-size: 11pt; } section { break-inside: avoid; }
  details { display: none; } table { font-size: 9pt; } .table { overflow: visible; } }
"""


def render_report(
    name: str, results: Results, pictures: Sequence[Picture], warnings: Sequence[str]
) -> str:
    model, labels, title = results.model, results.labels, f"Clusters of {name}"
    drawn = {picture.title: figure(picture) for picture in pictures}
    parts = [
        "<!doctype html>",
        '<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{tag('title', title)}<style>{_STYLE}</style></head><body>",
        tag("h1", title),
        tag("p", in_flags(model.summary())),
        terms(_overview(results)),
    ]
    if warnings:
        items = "".join(tag("li", warning) for warning in warnings)
        parts.append(section("Warnings", f'<ul class="warnings">{items}</ul>'))
    parts.append(section("Cluster sizes", _sizes(labels, model.n_clusters_)))
    if len(results.regions.peaks):
        parts.append(section(REGIONS, drawn.pop(REGIONS, ""), *_regions(results)))
    if results.stability is not None:
        parts.append(section("Stability", *_stability(results, results.stability)))
    parts += _participants(results)
    parts.append(section("Methods", tag("p", describe_methods(results)), tag("p", REFERENCE)))
    parts += [section(heading, markup) for heading, markup in drawn.items()]
    parts += [
        section("Settings", terms(_settings(results))),
        f"<details><summary>{counted(len(model.candidates_), 'fit')} tried</summary>",
        f"{_candidates(model)}</details>",
        f"<footer>Made by torchdeem {__version__}. labels.csv lists every sample.</footer>",
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _overview(results: Results) -> dict[str, str]:
    facts, mask = {"Data": results.samples.size}, results.samples.mask
    if mask is not None:
        facts["Mask"] = f"{mask.sum():,} of {mask.size:,} entries"
    if results.study.covariates:
        facts["Adjusted for"] = ", ".join(results.study.covariates)
    if results.stability is not None:
        facts["Stability"] = f"{results.stability.overall:.2f}, where 1 is exact and 0 is chance"
    return facts


def _settings(results: Results) -> dict[str, str]:
    model = results.model
    ending = "converged" if model.converged_ else "stopped before convergence"
    return {
        "Method": model.method,
        "Start": model.init,
        "Seed": str(model.random_state),
        "Penalty λ": f"{model.penalty_:.3g}",
        "Shrinkage": f"{model.shrinkage_:.3g}",
        "Iterations": f"{model.n_iter_}, {ending}",
        "Time": f"{results.seconds:.2f} s on {model.device}",
    }


def _sizes(labels: Labels, count: int) -> str:
    rows = []
    for cluster in range(count):
        members = np.flatnonzero(labels.clusters == cluster)
        probabilities = labels.probabilities[members]
        surest = members[np.argsort(-probabilities, kind="stable")[:_LISTED_IDS]]
        rows.append(
            (
                cluster,
                f"{len(members):,}",
                f"{len(members) / len(labels.clusters):.1%}",
                f"{probabilities.mean():.3f}" if len(members) else "",
                ", ".join(map(labels.samples.id_of, surest)),
            )
        )
    return table(("Cluster", "Samples", "Share", "Mean probability", "Surest members"), rows)


def _regions(results: Results) -> list[str]:
    columns, count = results.region_columns(), len(results.regions.peaks)
    columns.pop("peak_mm", None)
    heads = [_REGION_HEADS.get(name, name.capitalize()) for name in columns]
    text = (
        "A region is a set of touching entries that the rule uses. At its peak, the cluster named "
        "differs most from the rest; the effect is that difference, in standard deviations within "
        "clusters."
    )
    if results.stability is not None:
        text += " Stability is the share of refits that used the peak."
    if count > _LISTED_REGIONS:
        text += f" regions.csv lists all {count:,}."
    rows = islice(zip(*columns.values(), strict=True), _LISTED_REGIONS)
    return [tag("p", text), table(heads, rows)]


def _stability(results: Results, stability: Stability) -> list[str]:
    labels, shares = results.labels, stability.per_sample
    text = (
        f"In {counted(results.refits or 0, 'refit')} on subsamples, the mean adjusted Rand index "
        f"with these labels is {stability.overall:.2f}. It is 1 where every refit agrees, and 0 "
        "at chance. Below 0.5, the clusters say little about the data."
    )
    rows = []
    for cluster, jaccard in enumerate(stability.per_cluster):
        loose = np.flatnonzero((labels.clusters == cluster) & (shares < _FIRM))
        ranked = sorted(loose.tolist(), key=shares.__getitem__)
        listed = some([f"{labels.samples.id_of(index)} ({shares[index]:.0%})" for index in ranked])
        rows.append((cluster, f"{jaccard:.2f}", listed or "none"))
    heads = "Cluster", "Jaccard index", f"Members that stay in under {_FIRM:.0%} of refits"
    return [tag("p", text), table(heads, rows)]


def _participants(results: Results) -> list[str]:
    k, clusters = results.model.n_clusters_, results.labels.clusters
    if not (rows := list(describe_clusters(results.study, clusters, k))):
        return []
    sizes = np.bincount(clusters, minlength=k)
    heads = ["", *(f"Cluster {cluster} (n = {size:,})" for cluster, size in enumerate(sizes))]
    text = "Mean ± standard deviation, or count (share)."
    text += " The fit adjusted for the covariates marked *." if results.study.covariates else ""
    return [section("Participants", tag("p", text), table(heads, rows))]


def _candidates(model: DEEM) -> str:
    """List the fits. Of their scores only BIC is shown: the others are the search's own."""
    rows = (
        [
            fit["n_clusters"],
            fit["start"],
            *(_number(fit[key], ".3g") for key in ("penalty", "shrinkage")),
            _number(fit["value"], ",.1f") if fit["criterion"] == "bic" else "",
            "chosen" if fit["chosen"] else "",
        ]
        for fit in model.candidates_
    )
    return table(("Clusters", "Start", "Penalty λ", "Shrinkage", "BIC", ""), rows)


def _number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)
