"""Optional libraries, and the error that names a missing one."""

import importlib
from types import ModuleType

_EXTRAS = {  # module: (extra, distribution)
    "matplotlib": ("plot", "matplotlib"),
    "PIL": ("images", "pillow"),
    "tifffile": ("images", "tifffile"),
    "imagecodecs": ("codecs", "imagecodecs"),
    "pyarrow": ("arrow", "pyarrow"),
    "nibabel": ("nifti", "nibabel"),
    "h5py": ("hdf5", "h5py"),
    "netCDF4": ("netcdf", "netCDF4"),
    "SimpleITK": ("itk", "SimpleITK"),
    "pydicom": ("itk", "pydicom"),
    "mrcfile": ("mrc", "mrcfile"),
    "mne": ("mne", "mne"),
    "anndata": ("anndata", "anndata"),
    "safetensors": ("safetensors", "safetensors"),
    "spectral": ("envi", "spectral"),
    "zarr": ("zarr", "zarr"),
    "python_calamine": ("excel", "python-calamine"),
    "transformers": ("pretrained", "transformers"),
}


def require(module: str, purpose: str) -> ModuleType:
    """Import `module`, or raise an `ImportError` that says what `purpose` lacks."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        extra, distribution = _EXTRAS[module.partition(".")[0]]
        raise ImportError(
            f"{purpose} needs {distribution}, the extra torchdeem[{extra}]. "
            f"Install it with: pip install {distribution}"
        ) from error
