"""Choose one array in a file that holds several."""

from collections.abc import Mapping

from .wording import dimensions, some


def choose_key(shapes: Mapping[str, tuple[int, ...]], key: str | None) -> str:
    """Return `key`, or else the name of the only array that can hold samples.

    `shapes` lists the file's numeric arrays. Scalars and vectors, such as labels, do not compete.
    """
    if not shapes:
        raise ValueError("it holds no array of real numbers.")
    if key is not None:
        for name in (key, key.lstrip("/")):
            if name in shapes:
                return name
        raise ValueError(f"it has no numeric array {key!r}. Give --key one of: {_list(shapes)}.")
    tensors = {name: shape for name, shape in shapes.items() if sum(s > 1 for s in shape) > 1}
    rivals = tensors or {name: shape for name, shape in shapes.items() if len(shape) > 1} or shapes
    if len(rivals) > 1:
        raise ValueError(f"it holds several arrays. Choose one with --key: {_list(rivals)}.")
    return next(iter(rivals))


def _list(shapes: Mapping[str, tuple[int, ...]]) -> str:
    return some([f"{name} ({dimensions(shape) or 1})" for name, shape in shapes.items()], limit=12)
