"""Every format that is read. A new one needs a reader and a line here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from . import (
    annotated,
    arrays,
    dicom,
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
)
from .folders import has_suffix
from .records import ReadOptions, Samples
from .stacks import Reader
from .tables import arrow, read_table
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


_AXIS = ("sample_axis",)
_NAMED = ("key", "sample_axis")
_COLUMNS = ("id_column", "drop", "key")
_TEXT = ("encoding", "decimal", "header", *_COLUMNS)
OPTIONS = ("sample_axis", *_TEXT, "resize")

CIFTI = Format("CIFTI", (), surfaces.read_cifti, _AXIS, recognises=surfaces.is_cifti)
NIFTI = Format("NIfTI", nifti.SUFFIXES, Volumes(nifti.load, ".nii.gz", nifti.save).read, _AXIS)
PICTURES = Format(
    "pictures", pictures.SUFFIXES, pictures.read_picture, ("resize", *_AXIS), pictures.read_pictures
)
DICOM = Format("DICOM", dicom.SUFFIXES, dicom.read_dicom, _AXIS, dicom.read_folder, dicom.is_dicom)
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
    Format("a table", (".csv", ".tsv", ".tab", ".txt"), read_table, _TEXT),
)


def format_of(file: Path) -> Format | None:
    """Go by the suffix, and by the content where there is none that is known."""
    named = next((kind for kind in FORMATS if has_suffix(file, kind.suffixes)), None)
    if named is None:
        return next((kind for kind in FORMATS if kind.recognises and kind.recognises(file)), None)
    return CIFTI if surfaces.is_cifti(file) else named
