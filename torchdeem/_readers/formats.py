"""Read a file or folder: choose the reader, lay the samples out, and apply the mask."""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path

from .fitted import with_fitted_key, with_fitted_layout
from .folders import is_folder, naming
from .layout import arrange
from .masks import check_values, fit_mask, mask_empty_entries, mask_infinite_diagonal
from .records import ReadOptions, Samples
from .registry import FORMATS, OPTIONS, Format, format_of
from .selection import choose_files
from .stacks import stack


def read(path: Path, options: ReadOptions) -> Samples:
    """Return the samples in a file or folder, laid out as `(n, p1, ..., pM)`."""
    if is_folder(path):
        kind, files, notes = choose_files(path, options)
    else:
        kind, files, notes = format_of_file(path), {}, []
    check_options(path, kind, options)
    if options.resize is None and "resize" in kind.options:
        options = replace(options, resize=options.picture_size)
    if files:  # The sample axis of a fit was that of a single file.
        kept = {flag: value for flag, value in options.model_flags.items() if flag != "sample_axis"}
        options = replace(options, model_flags=kept)
    with blamed(path, kind.name):
        attempt = partial(_read_samples, kind, path, files, notes)
        samples = with_fitted_layout(attempt, kind.name, options)
    if options.mask is not None:
        samples = with_mask(samples, options.mask, options.shape is not None)
    with blamed(path, kind.name):
        if options.model_shape is None:
            samples = mask_empty_entries(mask_infinite_diagonal(samples))
        check_values(samples, options)
    return samples


def with_mask(samples: Samples, path: Path, folded: bool) -> Samples:
    """Give `samples`, which `--shape` may have `folded`, the mask in a file."""
    mask = _read_mask(path)
    with blamed(path, "a mask"):
        return fit_mask(mask, samples, path.name, folded)


def blamed(path: Path, kind: str) -> AbstractContextManager[None]:
    """Name `path`, which is read as `kind`, in any error that its content causes."""
    return naming(path, f" as {kind}. It may be incomplete, or of another format.")


def check_file(path: Path) -> None:
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty.")


def _read_samples(
    kind: Format, path: Path, files: dict[str, Path], notes: list[str], options: ReadOptions
) -> Samples:
    """Read and arrange the chosen `files` of a folder, or else the one file `path`."""
    read_file = partial(with_fitted_key, kind.read) if "key" in kind.options else kind.read
    if not files:
        samples = read_file(path, options)
    else:
        try:
            samples = (kind.read_files or partial(stack, read_file))(files, options)
        except ValueError as error:  # Perhaps the skipped files were meant.
            hints = [note for note in notes if "--files" in note]
            raise ValueError(" ".join([str(error), *hints])) from error
    return arrange(replace(samples, notes=[*notes, *samples.notes], format=kind.name), options)


def check_options(path: Path, kind: Format, options: ReadOptions) -> None:
    """Refuse the flags that would have no effect on this input."""
    accepted = (*kind.options, *(("encoding", "decimal") if options.participants else ()))
    for option in OPTIONS:
        if getattr(options, option) is not None and option not in accepted:
            flag = "--" + option.replace("_", "-")
            raise ValueError(f"{flag} does not apply to {path}, which is read as {kind.name}.")
    if is_folder(path) and options.sample_axis is not None:
        raise ValueError(f"Each file in {path} is one sample, so leave out --sample-axis.")
    if not is_folder(path) and options.files is not None:
        raise ValueError(f"--files chooses among the files of a folder, but {path} is one file.")


def _read_mask(path: Path) -> Samples:
    """Return the one array in a file, with the affine or the axes that it may have."""
    if is_folder(path):
        raise ValueError(f"--mask {path} is a folder. Pass one NIfTI, picture or array file.")
    kind = format_of_file(path)
    with blamed(path, kind.name):
        return kind.read(path, ReadOptions(id_column="none", whole=True))


def format_of_file(path: Path) -> Format:
    """Return the format of what must be one file."""
    check_file(path)
    if is_folder(path):
        raise ValueError(f"{path} is a folder, but one file is needed.")
    if kind := format_of(path):
        return kind
    suffixes = ", ".join(kind.suffixes[0] for kind in FORMATS if kind.suffixes)
    raise ValueError(
        f"{path} is not of a known format. Pass a file of one of these, or a folder: {suffixes}."
    )
