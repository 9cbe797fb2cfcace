"""Pieces of HTML. Every text is escaped where it enters the markup."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from .figures import Picture


def tag(name: str, content: object) -> str:
    return f"<{name}>{escape(str(content))}</{name}>"


def terms(facts: Mapping[str, str]) -> str:
    return f"<dl>{''.join(tag('dt', term) + tag('dd', text) for term, text in facts.items())}</dl>"


def table(heads: Iterable[str], rows: Iterable[Sequence[object]]) -> str:
    """Columns that are empty in every row are left out."""
    cells = [[str(cell) for cell in row] for row in rows]
    kept = {i: head for i, head in enumerate(heads) if any(row[i] for row in cells)}
    lines = ["".join(tag("th", head) for head in kept.values())]
    lines += ["".join(tag("td", row[i]) for i in kept) for row in cells]
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="table"><table>{body}</table></div>'


def figure(picture: Picture) -> str:
    source = "data:image/png;base64," + base64.b64encode(picture.png).decode()
    image = f'<img alt="{escape(picture.title)}" width="{picture.width}" src="{source}">'
    return f"<figure>{tag('figcaption', picture.caption)}{image}</figure>"


def section(title: str, *parts: str) -> str:
    """Put a heading over pieces of markup."""
    return "\n".join(["<section>", tag("h2", title), *parts, "</section>"])
