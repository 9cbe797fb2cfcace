"""Write maps back in the format and geometry that the samples came in."""

from pathlib import Path

import numpy as np

from .._readers import Samples


def save_maps(maps: np.ndarray, samples: Samples, path: Path) -> None:
    """Save a stack `(K, p1, ..., pM)` of maps, or one `(p1, ..., pM)`, at `map_path(...)`."""
    if samples.maps is None:
        raise ValueError("The samples' format holds no maps.")
    stored = np.float32 if maps.dtype.kind == "f" else np.int32  # Every format has these.
    samples.maps.save(maps.astype(stored), samples, path)


def map_path(folder: Path, name: str, samples: Samples) -> Path | None:
    """Return the file for the maps `name`, or `None` if the samples' format holds no maps."""
    return None if samples.maps is None else folder / f"{name}{samples.maps.suffix}"
