"""Phrases that the readers' messages share."""

from collections.abc import Sequence


def dimensions(shape: Sequence[int]) -> str:
    """Spell a shape as `4 x 20`."""
    return " x ".join(map(str, shape))


def counted(count: int, noun: str) -> str:
    """Spell `1 row` or `2 rows`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(items: Sequence[object], limit: int = 5) -> str:
    """List the first few items and count the rest."""
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(map(str, items[:limit])) + rest


def quoted(text: str, limit: int = 40) -> str:
    """Quote the start of a text from a file, with control characters escaped."""
    return repr(text if len(text) <= limit else text[:limit] + "...")
