"""report.html: one page with no script and no link to another file."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np

from .. import DEEM, __version__
from .figures import Picture
from .labels import Labels

_LISTED_IDS = 5
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
  max-width: 54rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; line-height: 1.25; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2rem 0 .4rem; border-bottom: 1px solid #d8dde3; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1rem 1.5rem; }
dt, figcaption, footer { color: #57606a; }
dd, figure { margin: 0; }
img { display: block; max-width: 100%; margin: .75rem auto 0; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem 1.1rem .25rem 0; text-align: left; vertical-align: top; }
tr + tr { border-top: 1px solid #eceff2; }
.table { overflow-x: auto; }
.warnings { background: #fff6dd; border-left: 4px solid #d4a017; padding: .6rem 1rem .6rem 2rem;
  overflow-wrap: anywhere; }
details, footer { margin-top: 2rem; }
summary { cursor: pointer; }
"""


def render_report(
    name: str,
    facts: Mapping[str, str],
    model: DEEM,
    labels: Labels,
    pictures: Sequence[Picture],
    warnings: Sequence[str],
) -> str:
    """Return the page. Every text is escaped where it enters the markup."""
    title = f"Clusters of {name}"
    terms = {**facts, **_choices(model)}
    parts = [
        "<!doctype html>",
        '<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', title)}<style>{_STYLE}</style></head><body>",
        _tag("h1", title),
        _tag("p", model.summary()),
        f"<dl>{''.join(_tag('dt', term) + _tag('dd', text) for term, text in terms.items())}</dl>",
    ]
    if warnings:
        items = "".join(_tag("li", warning) for warning in warnings)
        parts.append(f'<h2>Warnings</h2><ul class="warnings">{items}</ul>')
    parts += ["<h2>Cluster sizes</h2>", _sizes(labels, model.n_clusters_)]
    parts += map(_figure, pictures)
    parts += [
        f"<details><summary>All {len(model.candidates_)} fits tried</summary>",
        f"{_candidates(model)}</details>",
        f"<footer>Made by torchdeem {__version__}. labels.csv lists every sample.</footer>",
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _choices(model: DEEM) -> dict[str, str]:
    used = f"{int(model.support_.sum()):,} of {model.support_.numel():,}"
    ending = "converged" if model.converged_ else "stopped before convergence"
    return {
        "Clusters": str(model.n_clusters_),
        "Penalty λ": f"{model.penalty_:.3g}",
        "Entries used": used,
        "Shrinkage": f"{model.shrinkage_:.3g}",
        "Iterations": f"{model.n_iter_}, {ending}",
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
    return _table(("Cluster", "Samples", "Share", "Mean probability", "Surest members"), rows)


def _candidates(model: DEEM) -> str:
    keys = ("n_clusters", "start", "penalty", "shrinkage", "criterion", "value")
    rows = (
        [f"{c[key]:.7g}" if isinstance(c[key], float) else c[key] for key in keys]
        + ["chosen" if c["chosen"] else ""]
        for c in model.candidates_
    )
    return _table(("K", "Start", "Penalty λ", "Shrinkage", "Criterion", "Value", ""), rows)


def _figure(picture: Picture) -> str:
    source = "data:image/png;base64," + base64.b64encode(picture.png).decode()
    image = f'<img alt="{escape(picture.title)}" width="{picture.width}" src="{source}">'
    return (
        f"{_tag('h2', picture.title)}<figure>{_tag('figcaption', picture.caption)}{image}</figure>"
    )


def _table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(_tag("th", head) for head in heads)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="table"><table>{body}</table></div>'


def _tag(name: str, content: object) -> str:
    return f"<{name}>{escape(str(content))}</{name}>"
