"""Choose the reader for a file or folder."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from . import arrays, hdf5, matlab, nifti, pictures
from .folders import files_in, has_suffix
from .layout import arrange
from .masks import check_values, fit_mask, mask_empty_entries
from .records import ReadOptions, Samples
from .tables import arrow, read_table


@dataclass(frozen=True)
class _Format:
    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Path, ReadOptions], Samples]
    options: tuple[str, ...]  # Those that apply, beside `shape`.


_NAMED = ("key", "sample_axis")
_TABULAR = ("encoding", "decimal", "header", "id_column", "drop")
_NIFTI = _Format("NIfTI", nifti.SUFFIXES, nifti.read_nifti, ("sample_axis",))
_PICTURES = _Format(
    "pictures", pictures.SUFFIXES, pictures.read_pictures, ("resize", "sample_axis")
)
_FORMATS = (
    _Format("a .npy file", (".npy",), arrays.read_npy, ("sample_axis",)),
    _Format("a .npz file", (".npz",), arrays.read_npz, _NAMED),
    _Format("a PyTorch file", (".pt", ".pth"), arrays.read_torch, _NAMED),
    _Format("a safetensors file", (".safetensors",), arrays.read_safetensors, _NAMED),
    _Format("a MATLAB file", (".mat",), matlab.read_matlab, _NAMED),
    _Format(
        "an HDF5 file", (".h5", ".hdf5", ".hdf", ".he5", ".nc", ".nc4"), hdf5.read_hdf5, _NAMED
    ),
    _Format("a table", (".csv", ".tsv", ".tab", ".txt"), read_table, (*_TABULAR, "key")),
    _Format("Parquet or Arrow", arrow.SUFFIXES, arrow.read_arrow, ("id_column", "drop", "key")),
    _NIFTI,
    _PICTURES,
)


def read(path: Path, options: ReadOptions) -> Samples:
    """Return the samples in a file or folder, laid out as `(n, p1, ..., pM)`."""
    kind = _folder_format(path) if path.is_dir() else _file_format(path)
    accepted = (*kind.options, *(("encoding", "decimal") if options.participants else ()))
    for option in (*_NAMED, *_TABULAR, "resize"):
        if getattr(options, option) is not None and option not in accepted:
            flag = "--" + option.replace("_", "-")
            raise ValueError(f"{flag} does not apply to {path}, which is read as {kind.name}.")
    if path.is_dir() and options.sample_axis is not None:
        raise ValueError(f"Each file in {path} is one sample, so leave out --sample-axis.")
    with blamed(path, kind.name):
        samples = arrange(kind.read(path, options), options)
    if options.mask is not None:
        mask = _read_mask(options.mask)
        with blamed(options.mask, "a mask"):
            samples = fit_mask(mask, samples, options.mask.name, options.shape is not None)
    with blamed(path, kind.name):
        samples = mask_empty_entries(samples) if options.model_shape is None else samples
        check_values(samples, options)
    return samples


@contextmanager
def blamed(path: Path, kind: str) -> Iterator[None]:
    """Name `path`, which is read as `kind`, in any error that its content causes."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    except Exception as error:  # Each library has classes of its own for a damaged file.
        raise ValueError(
            f"{path} cannot be read as {kind}; is it damaged, or in another format? ({error})"
        ) from error


def _read_mask(path: Path) -> Samples:
    """Return the one array in a file, with the affine that it may have."""
    if path.is_dir():
        raise ValueError(f"--mask {path} is a folder. Pass one NIfTI, picture or array file.")
    kind = _file_format(path)
    with blamed(path, kind.name):
        if kind is _NIFTI:
            image, volume = nifti.read_volume(path.name, path)
            return Samples(volume, affine=image.affine)
        return kind.read(path, ReadOptions(id_column="none"))


def check_file(path: Path) -> None:
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty.")
    if has_suffix(path, (".xlsx", ".xls", ".ods")):
        raise ValueError(f"{path} is a workbook. Save the sheet as CSV and pass that file.")


def _file_format(path: Path) -> _Format:
    check_file(path)
    for kind in _FORMATS:
        if has_suffix(path, kind.suffixes):
            return kind
    raise ValueError(
        f"{path} is not of a known format. Pass a .npy, .npz, .pt, .safetensors, .mat, .h5, "
        ".nii, .nii.gz, .img, .csv, .tsv, .parquet or .arrow file, or a folder of pictures or of "
        "NIfTI volumes."
    )


def _folder_format(path: Path) -> _Format:
    files = files_in(path)
    if any(map(nifti.is_volume, files)):  # Pictures beside volumes are previews of them.
        return _NIFTI
    if any(map(pictures.is_picture, files)):
        return _PICTURES
    raise ValueError(
        f"The folder {path} holds no pictures and no NIfTI volumes. For other formats, pass the "
        "file itself."
    )
