"""Tell another unit from another spelling of the same one.

Values are never converted, because a name does not settle the conversion: a temperature in K is
273.15 above that in degC, but a difference of temperatures is the same in both.
"""

import re
from collections import Counter

_SPELLINGS = {
    "K": r"kelvins?|deg(rees?)?_?k(elvin)?",
    "degC": r"celsius|(°|deg(rees?)?)_?c(elsius)?",
    "degree": r"°|deg(rees?)?(_?(n|e|north|east))?",
    "m": r"met(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "µm": r"[uµμ]m|\\u00b5m|microns?|micromet(er|re)s?",
    "nm": r"nanomet(er|re)s?",
    "s": r"sec|seconds?",
    "d": r"days?",
    "hPa": r"mb|mbar|millibars?",
    "%": r"percent",
}
_NANOMETRES = {"m": 1e9, "cm": 1e7, "mm": 1e6, "µm": 1e3, "nm": 1.0}
_FACTOR = re.compile(r"(/?)\s*([^\s/.*^\d-]+)(?:\^|\*\*)?(-?\d+)?|(\d+(?:\.\d+)?(?:e-?\d+)?)")


def differ(one: str | None, other: str | None) -> bool:
    """Tell whether two units are known and unlike. `m/s` and `m s-1` are alike."""
    return bool(one and other and _powers(one) != _powers(other))


def in_length(value: float, unit: str, target: str) -> float | None:
    """Return a length in the unit `target`, or `None` if `unit` is no known length."""
    size = _NANOMETRES.get(_symbol(unit))
    return None if size is None else value * size / _NANOMETRES[target]


def _powers(unit: str) -> dict[str, int]:
    """Return the power of each symbol and number in a product such as `kg m-2 s-1`."""
    powers: Counter[str] = Counter()
    unit = re.sub(r"(?i)\b(deg(?:rees?)?) +", r"\1_", unit)
    for divided, symbol, power, number in _FACTOR.findall(unit):
        powers[number or _symbol(symbol)] += int(power or 1) * (-1 if divided else 1)
    return {symbol: power for symbol, power in powers.items() if power and symbol != "1"}


def _symbol(word: str) -> str:
    known = (symbol for symbol, names in _SPELLINGS.items() if re.fullmatch(names, word, re.I))
    return next(known, word)
