"""Choose the reader for a file or folder."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from . import arrays, hdf5, matlab, nifti, pictures
from .folders import files_in, has_suffix
from .layout import arrange
from .records import ReadOptions, Samples
from .tables import read_table


@dataclass(frozen=True)
class _Format:
    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Path, ReadOptions], Samples]
    options: tuple[str, ...]  # Those that apply, beside `shape`.


_NAMED = ("key", "sample_axis")
_TABULAR = ("encoding", "decimal", "header", "id_column", "drop")
_NIFTI = _Format("NIfTI", nifti.SUFFIXES, nifti.read_nifti, ("sample_axis",))
_PICTURES = _Format("pictures", pictures.SUFFIXES, pictures.read_pictures, ("resize",))
_FORMATS = (
    _Format("a .npy file", (".npy",), arrays.read_npy, ("sample_axis",)),
    _Format("a .npz file", (".npz",), arrays.read_npz, _NAMED),
    _Format("a PyTorch file", (".pt", ".pth"), arrays.read_torch, _NAMED),
    _Format("a safetensors file", (".safetensors",), arrays.read_safetensors, _NAMED),
    _Format("a MATLAB file", (".mat",), matlab.read_matlab, _NAMED),
    _Format("an HDF5 file", (".h5", ".hdf5", ".hdf", ".he5"), hdf5.read_hdf5, _NAMED),
    _Format("a table", (".csv", ".tsv", ".tab", ".txt"), read_table, _TABULAR),
    _NIFTI,
    _PICTURES,
)


def read(path: Path, options: ReadOptions) -> Samples:
    """Return the samples in a file or folder, laid out as `(n, p1, ..., pM)`."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    kind = _folder_format(path) if path.is_dir() else _file_format(path)
    for option in (*_NAMED, *_TABULAR, "resize"):
        if getattr(options, option) is not None and option not in kind.options:
            flag = "--" + option.replace("_", "-")
            raise ValueError(f"{flag} does not apply to {path}, which is read as {kind.name}.")
    try:
        return arrange(kind.read(path, options), options)
    except (ImportError, MemoryError, PermissionError):
        raise
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:  # Each library has classes of its own for a damaged file.
        raise ValueError(
            f"{path} cannot be read as {kind.name}; is it damaged, or in another format? ({error})"
        ) from error


def _file_format(path: Path) -> _Format:
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty.")
    for kind in _FORMATS:
        if has_suffix(path, kind.suffixes):
            return kind
    if has_suffix(path, (".xlsx", ".xls", ".ods")):
        raise ValueError(f"{path} is a workbook. Save the sheet as CSV and pass that file.")
    raise ValueError(
        f"{path} is not of a known format. Pass a .npy, .npz, .pt, .safetensors, .mat, .h5, "
        ".nii, .nii.gz, .csv or .tsv file, or a folder of pictures or of NIfTI volumes."
    )


def _folder_format(path: Path) -> _Format:
    files = files_in(path)
    for kind in (_NIFTI, _PICTURES):  # Pictures beside volumes are previews of them.
        if any(has_suffix(file, kind.suffixes) for file in files):
            return kind
    raise ValueError(
        f"The folder {path} holds no pictures and no NIfTI volumes. For other formats, pass the "
        "file itself."
    )
