"""A fit's Python values, and the one tensor that stands for them in a state dict."""

import json
import zlib
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

FORMAT_VERSION = 4
KEY = "details"
# The values that later versions added, as a model from before them has them.
_ADDED_IN: dict[int, dict[str, Any]] = {
    2: {
        "_feature_names": None,
        "_covariate_coding": None,
        "_input_format": None,
        "_fixed_rule": False,
    },
    3: {"_axis_labels": None, "_distance_quantiles": None},
    4: {"method_": None, "_features": None},
}
ADDED = {name: value for added in _ADDED_IN.values() for name, value in added.items()}
NAMES = (
    "n_clusters_",
    "penalty_",
    "shrinkage_",
    "n_iter_",
    "converged_",
    "candidates_",
    "n_samples_seen_",
    "_reason",
    *ADDED,
)
_ROOM = 2**16  # bytes: about 400 candidates as text, and 4,000 compressed


def encode(values: Mapping[str, Any]) -> bytes:
    return json.dumps({"version": FORMAT_VERSION} | {name: values[name] for name in NAMES}).encode()


def decode(entry: Tensor) -> dict[str, Any]:
    """The values in an entry of any version."""
    data = _bytes(entry)
    try:
        found = json.loads(data if data.startswith(b"{") else zlib.decompress(data))
    except (ValueError, zlib.error) as error:
        raise ValueError(f"its {KEY} entry is damaged; it must be copied, not averaged") from error
    check_version(found["version"])
    for version in range(found["version"] + 1, FORMAT_VERSION + 1):
        found = _ADDED_IN[version] | found
    return {name: found[name] for name in NAMES}


def check_version(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, from a newer torchdeem; this one reads up to "
            f"version {FORMAT_VERSION}, so upgrade torchdeem"
        )


def as_tensor(data: bytes) -> Tensor:
    with torch.inference_mode(False):
        return torch.frombuffer(bytearray(data), dtype=torch.uint8).clone()


def lend(values: dict[str, Any]) -> Tensor:
    """The state dict's entry for the module whose `vars` are `values`.

    Checkpoints and moving averages copy into a state dict in place. So the entry keeps its length
    from one fit to the next, and what is written to it reaches the module, as with a buffer.
    """
    take_back(values)
    data = encode(values)
    names = json.dumps(values["_feature_names"] or values["_axis_labels"])
    size = _ROOM * (1 + 2 * len(names) // _ROOM)
    if len(data) > size:
        data = zlib.compress(data)
    data = data.ljust(max(size, -(-len(data) // _ROOM) * _ROOM))
    if "_lent" not in values or values["_lent"][1] != data:
        values["_lent"] = as_tensor(data), data
    return values["_lent"][0]


def take_back(values: dict[str, Any]) -> None:
    """Adopt whatever was written into the entry since it was lent, unless that is garbled."""
    if torch.compiler.is_compiling() or "_lent" not in values:
        return
    entry, before = values["_lent"]
    if (data := _bytes(entry)) != before:
        values["_lent"] = entry, data
        with suppress(ValueError, KeyError):
            values.update(decode(entry))
            mirror(values)


def mirror(values: dict[str, Any]) -> None:
    """Copy the details for compiled code. torch 2.6 takes `vars(m)[name]` for `m.name`."""
    values["_mirror"] = {name: values[name] for name in NAMES if name in values}


class Detail(property, Generic[T]):
    """An attribute that is kept in the entry. torch 2.6 compiles no descriptor but a property."""

    def __set_name__(self, owner: type, name: str) -> None:
        def get(module: Any) -> T:
            values = module._mirror if torch.compiler.is_compiling() else vars(module)
            take_back(values)
            if name not in values:
                raise AttributeError(name)
            return values[name]

        def put(module: Any, value: T) -> None:
            take_back(vars(module))
            vars(module)[name] = value
            mirror(vars(module))

        super().__init__(get, put)

    if TYPE_CHECKING:

        def __get__(self, module: Any, owner: type | None = None) -> T: ...  # type: ignore[override]


def _bytes(entry: Tensor) -> bytes:
    return entry.cpu().byte().numpy().tobytes()
