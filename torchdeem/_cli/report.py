"""report.html: one page with no script and no link to another file."""

import shlex
from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np

from .. import DEEM, __version__
from .._readers.wording import counted, some
from ..metrics import Stability
from .associations import LEVEL
from .console import in_flags
from .demographics import describe_groups
from .figures import Picture
from .findings import findings
from .markup import figure, section, table, tag, terms
from .methods import REFERENCE, describe_methods
from .results import Results

_LISTED_IDS = 5
_FIRM = 0.8  # The stability from which a sample is not listed as unsettled.
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
  max-width: 54rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; line-height: 1.25; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2rem 0 .4rem; border-bottom: 1px solid #d8dde3; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1rem 1.5rem; }
dt, figcaption, footer { color: #57606a; }
dd { margin: 0; }
dd, p { overflow-wrap: anywhere; }
img { display: block; max-width: 100%; margin: .75rem auto 0; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem 1.1rem .25rem 0; text-align: left; vertical-align: top; }
tr + tr { border-top: 1px solid #eceff2; }
.table { overflow-x: auto; }
.warnings { background: #fff6dd; border-left: 4px solid #d4a017; padding: .6rem 1rem .6rem 2rem;
  overflow-wrap: anywhere; }
.verdict { border-left: 6px solid #57606a; background: #f0f2f4; padding: .2rem 1.2rem; }
.verdict h2 { font-size: 1.35rem; line-height: 1.3; margin: .9rem 0 0; border: 0; }
.verdict.positive { border-color: #1a7f37; background: #e9f7ed; }
.verdict.negative { border-color: #b42318; background: #fdeeec; }
.verdict.doubtful, .verdict.partial, .verdict.overlapping {
  border-color: #d4a017; background: #fff6dd; }
figure { margin: 1rem 0; }
details, footer { margin-top: 2rem; }
summary { cursor: pointer; }
@media screen and (max-width: 44rem) { th, td { white-space: nowrap; } }
@media print { body { margin: 0 auto; font-size: 11pt; } section { break-inside: avoid; }
  details { display: none; } table { font-size: 9pt; } .table { overflow: visible; } }
"""


def render_report(
    name: str, out: Path, results: Results, pictures: Sequence[Picture], warnings: Sequence[str]
) -> str:
    noun = results.noun.capitalize()
    title = f"{noun}s of {name}"
    drawn = {picture.title: figure(picture) for picture in pictures}
    for repeated in _repetitions(results, [*drawn]):
        drawn.pop(repeated, None)

    def taken(*titles: str) -> list[str]:
        return [drawn.pop(each) for each in titles if each in drawn]

    parts = [
        "<!doctype html>",
        '<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{tag('title', title)}<style>{_STYLE}</style></head><body>",
        tag("h1", title),
        _verdict(results),
        terms(_overview(results)),
    ]
    if warnings:
        items = "".join(tag("li", warning) for warning in warnings)
        parts.append(section("Warnings", f'<ul class="warnings">{items}</ul>'))
    if held_out := [*_held_out_area(results), *taken("Held-out scores")]:
        parts.append(section("Held-out scores", *held_out))
    parts.append(section(f"{noun} sizes", _sizes(results)))
    parts += findings(results, taken("Regions", "Effects", "Differences", "Exemplars"))
    parts += [*_participants(results), *_alternatives(results, out)]
    if results.stability is not None:
        parts.append(section("Stability", *_stability(results, results.stability)))
    parts.append(section("Methods", tag("p", describe_methods(results)), tag("p", REFERENCE)))
    parts += [section(heading, markup) for heading, markup in drawn.items()]
    files = "labels.csv lists every sample." + " Each figure is also a PDF file." * bool(pictures)
    parts += [
        section("Settings", terms(_settings(results))),
        *_candidates(results.model),
        f"<footer>Made by torchdeem {__version__}. {files}</footer>",
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _repetitions(results: Results, titles: Sequence[str]) -> list[str]:
    """Return the figures that would only repeat another on the page. They are still PDF files."""
    repeated = ["Support"]  # The discriminant shows which entries are unused.
    one_map = results.pooled or (results.model.n_clusters_ == 2 and not results.study.reference)
    if results.test is not None and results.test.symmetric:
        repeated.append("Regions")
    elif one_map and "Regions" in titles:
        repeated.append("Effects")
    if sum(fit["criterion"] == "bic" for fit in results.model.candidates_) < 2:
        repeated.append("Search by BIC")  # Its one dot is among the settings.
    return repeated


def _held_out_area(results: Results) -> list[str]:
    study = results.study
    if study.controls is None:
        return []
    area = results.labels.held_out_area(study.once_each((~study.controls).astype(int)))
    if area is None:
        return []
    text = (
        "Held-out severities tell patients from controls with an area under the ROC curve of "
        f"{area:.2f}, where 0.5 is chance. They are the column held_out_severity of labels.csv. "
        "The column severity comes from a fit that knew each diagnosis, so it separates even a "
        "random one."
    )
    return [tag("p", text)]


def _verdict(results: Results) -> str:
    verdict = results.verdict
    style = "doubtful" if verdict.kind == "positive" and results.cautions else verdict.kind
    cautions = "".join(f"<p><strong>Caution.</strong> {escape(c)}</p>" for c in results.cautions)
    content = tag("h2", verdict.headline) + cautions + tag("p", verdict.text)
    return f'<section class="verdict {style}">{content}</section>'


def _overview(results: Results) -> dict[str, str]:
    facts, mask = {"Data": results.samples.size}, results.samples.mask
    facts["Fit"] = in_flags(results.model.summary()).replace("in the report", "below")
    if (reference := results.study.reference) is not None:
        facts["Controls"] = (
            f"{reference.controls.sum():,}, with {reference.column} {reference.level}"
        )
    if (subjects := results.study.subjects) is not None:
        facts["Subjects"] = f"{subjects.max() + 1:,}, each of whom counts once in the tests"
    if mask is not None:
        facts["Mask"] = f"{mask.sum():,} of {mask.size:,} entries"
    if results.study.covariates:
        facts["Adjusted for"] = ", ".join(results.study.covariates)
    return facts


def _settings(results: Results) -> dict[str, str]:
    """Return the settings, but for those that the method which ran has no use for."""
    model = results.model
    start = model.init if isinstance(model.init, str) else "given labels"
    ending = "converged" if model.converged_ else "stopped before convergence"
    settings = {
        "Method": model.method_ or "",
        "Start": "" if start == "auto" else start,
        "Seed": str(model.random_state),
        "Penalty λ": f"{model.penalty_:.3g}" if model.penalty_ else "",
        "Shrinkage": f"{model.shrinkage_:.3g}" if model.shrinkage_ else "",
        "Iterations": f"{model.n_iter_}, {ending}"
        if model.n_iter_ > 1 or not model.converged_
        else "",
        "Time": f"{results.seconds:.2f} s on {model.device}",
    }
    return {name: value for name, value in settings.items() if value}


def _sizes(results: Results) -> str:
    """An arbitrary split has probabilities near 1 too, so they need groups that are apart."""
    labels, rows = results.labels, []
    measure, values, first = "Mean probability", labels.probabilities, "Surest members"
    if labels.severity is not None:
        measure, values, first = "Severity", labels.severity, "Most severe"
    for cluster in range(results.model.n_clusters_):
        members = np.flatnonzero(labels.clusters == cluster)
        share = len(members) / (labels.clusters >= 0).sum()
        row = [cluster, f"{len(members):,}", f"{share:.1%}", "", ""]
        if len(members) and (results.verdict.kind == "partial" or results.has_findings):
            ranked = members[np.argsort(-values[members], kind="stable")[:_LISTED_IDS]]
            row[4] = ", ".join(map(labels.samples.id_of, ranked))
            if labels.severity is None:  # A subtype's mean severity is 1 by definition.
                row[3] = f"{values[members].mean():.3f}"
            else:
                row[3] = f"{values[members].min():.2f}\xa0to\xa0{values[members].max():.2f}"
        rows.append([*row, some(_alike(results, cluster))])
    heads = results.noun.capitalize(), "Samples", "Share", measure, first, "Not distinct from"
    return table(heads, rows)


def _alike(results: Results, cluster: int) -> list[int]:
    """The clusters that the test does not tell from this one, where it tells others."""
    if results.test is None or results.verdict.kind != "partial":
        return []
    others = np.flatnonzero(np.asarray(results.test.per_pair)[cluster] >= LEVEL)
    return others[others != cluster].tolist()


def _stability(results: Results, stability: Stability) -> list[str]:
    labels, shares = results.labels, stability.per_sample
    text = (
        f"In {counted(results.refits or 0, 'refit')} on subsamples, the mean adjusted Rand index "
        f"with these labels is {stability.overall:.2f}. It is 1 where every refit agrees, and 0 "
        "at chance. Stability is no test: correlated noise is cut in the same place each time, "
        "and scores high too."
    )
    rows = []
    for cluster, jaccard in enumerate(stability.per_cluster):
        loose = np.flatnonzero((labels.clusters == cluster) & (shares < _FIRM))
        ranked = sorted(loose.tolist(), key=shares.__getitem__)
        listed = some([f"{labels.samples.id_of(index)} ({shares[index]:.0%})" for index in ranked])
        rows.append((cluster, f"{jaccard:.2f}", listed or "none"))
    heads = (
        results.noun.capitalize(),
        "Jaccard index",
        f"Members that stay in under {_FIRM:.0%} of refits",
    )
    return [tag("p", text), table(heads, rows)]


def _participants(results: Results) -> list[str]:
    study, clusters, noun = results.study, results.labels.clusters, results.noun
    groups = {} if study.controls is None else {"Controls": study.controls}
    groups |= {f"{noun.capitalize()} {k}": clusters == k for k in range(results.model.n_clusters_)}
    if not (rows := list(describe_groups(study, [*groups.values()], results.associations))):
        return []
    heads = ["", *(f"{name} (n = {group.sum():,})" for name, group in groups.items())]
    text = "Mean ± standard deviation, or count (share)."
    text += " The fit adjusted for the covariates marked *." if study.covariates else ""
    parts = []
    if results.associations:
        followed = [each for each in results.associations if each.followed]
        parts.append(tag("p", f"The {noun}s follow {some(followed) or 'no column of the table'}."))
        text += (
            f" The tests compare the {noun}s with each other, and are corrected for their number. "
            "Strength runs from 0 to 1."
        )
    parts += [tag("p", text), table([*heads, "Strength", "Test"], rows)]
    return [section("Participants", *parts)]


def _alternatives(results: Results, out: Path) -> list[str]:
    rows = []
    for each in results.alternatives:
        sizes = np.bincount(each.clusters).tolist()
        follows = each.follows or ("no column" if results.study.participants else "")
        flags = f"-k {len(sizes)} --init {shlex.quote(str(out / each.file))}"
        rows.append((some(sizes), each.reason, follows, flags))
    text = (
        "These stood out too, and were not tested. To fit and test one, repeat the command with "
        "its flags and another --out."
    )
    heads = "Sizes", "How", "Follows", "Flags"
    return [section("Other groupings", tag("p", text), table(heads, rows))] if rows else []


def _candidates(model: DEEM) -> list[str]:
    """List the fits that BIC compared, if it chose. The other scores are the search's own."""
    scored = [fit for fit in model.candidates_ if fit["criterion"] == "bic"]
    if len(scored) < 2 or not any(fit["chosen"] for fit in scored):
        return []
    rows = (
        [
            fit["n_clusters"],
            fit["start"],
            _number(fit["penalty"] or None, ".3g"),
            _number(fit["shrinkage"], ".3g"),
            _number(fit["value"], ",.1f"),
            "chosen" if fit["chosen"] else "",
        ]
        for fit in scored
    )
    listing = table(("Clusters", "Start", "Penalty λ", "Shrinkage", "BIC", ""), rows)
    return [f"<details><summary>{counted(len(scored), 'fit')} tried</summary>{listing}</details>"]


def _number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)
