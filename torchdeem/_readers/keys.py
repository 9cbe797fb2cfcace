"""Choose one array in a file that holds several."""

from collections.abc import Mapping
from dataclasses import dataclass

from .wording import dimensions, some


class NoSuchKey(ValueError):
    """The file has nothing to read under the name that was asked for."""


@dataclass(frozen=True)
class Variable:
    """Something that a file holds under a name, other than text."""

    shape: tuple[int, ...] = ()
    problem: str | None = None  # What it is, if not an array of real numbers.
    secondary: bool = False  # Whether it yields to a plain array, as a link does.

    @property
    def is_tensor(self) -> bool:
        """Whether it is a readable array that is more than a scalar or a vector."""
        return self.problem is None and sum(size > 1 for size in self.shape) > 1


def choose_key(variables: Mapping[str, Variable], key: str | None) -> tuple[str, list[str]]:
    """Return `key`, or else the only array that can hold samples, with notes on its rivals.

    Scalars and vectors, such as labels, do not compete, and never stand in for what is unreadable.
    """
    shapes = {name: v.shape for name, v in variables.items() if v.problem is None}
    problems = {name: f"{name!r} is {v.problem}" for name, v in variables.items() if v.problem}
    for name in () if key is None else (key, key.lstrip("/")):
        if name in shapes:
            return name, []
        if name in problems:
            raise ValueError(f"{problems[name]}. Save the samples as one array of real numbers.")
    if key is not None and shapes:
        raise NoSuchKey(f"it has no numeric array {key!r}. Give --key one of: {_list(shapes)}.")
    tensors = {name: shape for name, shape in shapes.items() if variables[name].is_tensor}
    if problems and not tensors:
        other = f", or choose another with --key: {_list(shapes)}" if shapes else ""
        raise ValueError(
            f"{some([*problems.values()])}. Save the samples as one array of real numbers{other}."
        )
    if not shapes:
        raise ValueError("it holds no array of real numbers.")
    rivals = tensors or {name: shape for name, shape in shapes.items() if len(shape) > 1} or shapes
    chosen, *tied = [name for name in rivals if not variables[name].secondary] or rivals
    if tied:
        raise ValueError(f"it holds several arrays. Choose one with --key: {_list(rivals)}.")
    others = {name: shape for name, shape in rivals.items() if name != chosen}
    notes = [f"Read {chosen!r}, not {_list(others)}; --key chooses."] if others else []
    notes += [f"Read {chosen!r}; {some([*problems.values()])}."] if problems else []
    return chosen, notes


def _list(shapes: Mapping[str, tuple[int, ...]]) -> str:
    return some([f"{name} ({dimensions(shape) or 1})" for name, shape in shapes.items()], limit=12)
