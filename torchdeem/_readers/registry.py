"""Every format that is read. A new one needs a reader and a line here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from . import (
    annotated,
    arrays,
    dicom,
    envi,
    epochs,
    freesurfer,
    hdf5,
    itk,
    matlab,
    mrc,
    netcdf,
    nifti,
    pictures,
    surfaces,
    zarr_stores,
)
from .folders import has_suffix, is_zarr_store
from .records import ReadOptions, Samples
from .stacks import Reader
from .tables import arrow, compression, read_table, workbooks
from .volumes import Volumes


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    read: Reader
    options: tuple[str, ...] = ()  # Those that apply, beside `shape`.
    # Reads one sample from each file of a folder, where stacking what `read` gives will not do.
    read_files: Callable[[Mapping[str, Path], ReadOptions], Samples] | None = None
    recognises: Callable[[Path], bool] | None = None  # A file whose suffix does not tell.
    since: int = 1  # The first version of reading that did not skip it in a folder.


_AXIS = ("sample_axis",)
_NAMED = ("key", "sample_axis")
_COLUMNS = ("id_column", "drop", "key")
_SHEET = ("decimal", "header", *_COLUMNS)
_TEXT = ("encoding", *_SHEET)
OPTIONS = ("sample_axis", *_TEXT, "resize")
_TABLES = (".csv", ".tsv", ".tab", ".txt")
_COMPRESSED_TABLES = tuple(table + end for table in _TABLES for end in compression.SUFFIXES)

CIFTI = Format("CIFTI", (), surfaces.read_cifti, _AXIS, recognises=surfaces.is_cifti)
NIFTI = Format("NIfTI", nifti.SUFFIXES, Volumes(nifti.load, ".nii.gz", nifti.save).read, _AXIS)
PICTURES = Format(
    "pictures", pictures.SUFFIXES, pictures.read_picture, ("resize", *_AXIS), pictures.read_pictures
)
DICOM = Format("DICOM", dicom.SUFFIXES, dicom.read_dicom, _AXIS, dicom.read_folder, dicom.is_dicom)
ENVI = Format("ENVI", (), envi.read_envi, _AXIS, recognises=envi.is_envi, since=4)
ZARR = Format("Zarr", zarr_stores.SUFFIXES, zarr_stores.read_zarr, _NAMED, since=4)
FORMATS = (
    CIFTI,
    NIFTI,
    PICTURES,
    DICOM,
    Format("NRRD", (".nrrd", ".nhdr"), itk.NRRD.read, _AXIS),
    Format("MetaImage", (".mha", ".mhd"), itk.METAIMAGE.read, _AXIS),
    Format(
        "FreeSurfer",
        freesurfer.SUFFIXES,
        freesurfer.VOLUMES.read,
        _AXIS,
        recognises=freesurfer.is_measure,
    ),
    Format("GIFTI", (".gii", ".gii.gz"), surfaces.read_gifti, _AXIS),
    Format("MRC", mrc.SUFFIXES, mrc.read_mrc, _AXIS, mrc.read_folder),
    Format("MNE", (".fif", ".fif.gz"), epochs.read_fif),
    Format("AnnData", (".h5ad",), annotated.read_h5ad, ("key",)),
    Format("netCDF", netcdf.SUFFIXES, hdf5.read_hdf5, _NAMED),
    Format("an HDF5 file", (".h5", ".hdf5", ".hdf", ".he5"), hdf5.read_hdf5, _NAMED),
    Format("a .npy file", (".npy",), arrays.read_npy, _AXIS),
    Format("a .npz file", (".npz",), arrays.read_npz, _NAMED),
    Format("a PyTorch file", (".pt", ".pth"), arrays.read_torch, _NAMED),
    Format("a safetensors file", (".safetensors",), arrays.read_safetensors, _NAMED),
    Format("a MATLAB file", (".mat",), matlab.read_matlab, _NAMED),
    Format("Parquet or Arrow", arrow.SUFFIXES, arrow.read_arrow, _COLUMNS),
    Format("a table", _TABLES, read_table, _TEXT),
    Format("a table", _COMPRESSED_TABLES, read_table, _TEXT, since=4),
    Format("a table", workbooks.SUFFIXES, workbooks.read_workbook, _SHEET, since=4),
    ENVI,
    ZARR,
)


def format_of(file: Path) -> Format | None:
    """Go by the suffix, and by the content where there is none that is known."""
    if file.is_dir():
        return ZARR if is_zarr_store(file) else None
    named = next((kind for kind in FORMATS if has_suffix(file, kind.suffixes)), None)
    if named is None:
        return next((kind for kind in FORMATS if kind.recognises and kind.recognises(file)), None)
    if named is NIFTI:  # Two other formats share its suffixes.
        return CIFTI if surfaces.is_cifti(file) else ENVI if envi.is_envi(file) else NIFTI
    return named
