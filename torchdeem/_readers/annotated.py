"""AnnData's .h5ad files, with a row for each observation."""

from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .axes import Axis
from .header import Header
from .keys import Variable, choose_key
from .lazy import from_sparse
from .records import MapFormat, ReadOptions, Samples


def read_h5ad(path: Path, options: ReadOptions) -> Samples:
    return samples_of(require("anndata", "Reading an .h5ad file").read_h5ad(path), options)


def samples_of(data: Any, options: ReadOptions) -> Samples:
    """Return `X`, or what `--key` names, such as `layers/counts` or `obsm/X_pca`."""
    arrays = {} if data.X is None else {"X": data.X}
    arrays |= {f"layers/{name}": x for name, x in data.layers.items() if name is not None}
    arrays |= {f"obsm/{name}": x for name, x in data.obsm.items()}
    arrays |= {} if data.raw is None else {"raw/X": data.raw.X}
    key = options.key or ("X" if "X" in arrays else None)
    name, notes = choose_key({name: Variable(x.shape) for name, x in arrays.items()}, key)
    x = from_sparse(arrays[name]) if hasattr(arrays[name], "tocsr") else np.asarray(arrays[name])
    ids = [*map(str, data.obs_names)]
    rows = Axis("observations", ids if options.whole and options.version > 3 else None)
    if name.startswith("obsm/"):
        axes = (rows, Axis("")) if options.whole and x.ndim == 2 else None
        return Samples(x, ids, notes, header=Header(axes))
    variables = [*map(str, (data.raw if name == "raw/X" else data).var_names)]

    def save(maps: np.ndarray, samples: Samples, path: Path) -> None:
        import anndata
        import pandas

        values = maps.reshape(-1, len(variables))
        # Older versions of anndata cannot read the texts that newer pandas makes by default.
        obs, var = (
            pandas.DataFrame(index=pandas.Index([*map(str, labels)], dtype=object))
            for labels in (range(len(values)), variables)
        )
        anndata.AnnData(values, obs, var).write_h5ad(path)

    columns = variables if len({*variables}) == len(variables) else None
    header = Header((rows, Axis("variables", variables)))
    return Samples(x, ids, notes, columns, header=header, maps=MapFormat(".h5ad", save))
