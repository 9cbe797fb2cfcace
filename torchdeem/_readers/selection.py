"""Decide which files of a folder are its samples."""

import os
import re
from collections import Counter
from fnmatch import fnmatch
from pathlib import Path

from . import envi, nifti
from .folders import files_in, has_suffix
from .records import ReadOptions
from .registry import CIFTI, DICOM, FORMATS, NIFTI, PICTURES, Format, format_of
from .wording import counted, some

_FIRST = (NIFTI, CIFTI, PICTURES)  # Pictures beside volumes are previews of them.
_RESULT = re.compile(
    r"(labels|regions|model|means|discriminants)[.-]|(differences|alternative_\d)\.csv"
)
_PAPERWORK = re.compile(
    r"(?i)(readme|changes|licen[cs]e|participants|.*_(scans|sessions))\.\w+(\.gz)?"
)
_DETACHED = {".nhdr": (".raw", ".raw.gz"), ".mhd": (".raw", ".zraw")}  # Beside a header.
_SIDE = re.compile(r"(?:^|[\W_])(?:([lr])h|hemi-([LR]))(?=[\W_])|\.([LR])\.")


def choose_files(folder: Path, options: ReadOptions) -> tuple[Format, dict[str, Path], list[str]]:
    """Return the samples' format, their files by id, and notes on the other files."""
    files = _matching(folder, options)
    skip = [*options.skip, *nifti.companions(list(files.values()), options.skip)]
    skip += [f.with_suffix(raw) for f in files.values() for raw in _DETACHED.get(f.suffix, ())]
    skip += _envi_companions([*files.values()], options.skip)
    known = {os.path.realpath(file) for file in skip}
    files = {name: file for name, file in files.items() if os.path.realpath(file) not in known}
    # Version 1 did not know pairs of .hdr and .img.
    unpaired = options.version == 1 and any(map(nifti.is_single, files.values()))
    is_volume = nifti.is_single if unpaired else nifti.is_volume
    groups: dict[Format, dict[str, Path]] = {}
    for name, file in files.items():
        kind = format_of(file)
        if kind is NIFTI and not is_volume(file):
            continue
        if kind in _FIRST or (kind and not _is_paperwork(file)):
            groups.setdefault(kind, {})[name] = file
    # A model goes on getting the kind of file that it got, though newer kinds lie beside it.
    groups = {k: group for k, group in groups.items() if k.since <= options.version} or groups
    if not groups:
        raise ValueError(
            f"The folder {folder} holds no samples: no pictures and no NIfTI volumes, nor files "
            "of another known format."
        )
    by_count = sorted((k for k in FORMATS if k in groups), key=lambda kind: -len(groups[kind]))
    kind = next(kind for kind in (*_FIRST, *by_count) if kind in groups)
    chosen, notes = groups[kind], []
    if len(chosen) == 1 and kind not in _FIRST and not (options.model_shape or options.files):
        raise ValueError(
            f"The folder {folder} holds no pictures and no NIfTI volumes, and {next(iter(chosen))} "
            "is the only file of its kind. If it holds all samples, pass the file itself."
        )
    if strays := [name for name in files if name not in chosen]:
        notes.append(f"Skipped {counted(len(strays), 'file')} of another kind: {some(strays)}.")
    for other in [k for k in by_count if k is not kind and len(groups[k]) > 1][:1]:
        pattern = _pattern(next(iter(groups[other].values())), other)
        notes[0] += f" To read those like {next(iter(groups[other]))}, pass --files '{pattern}'."
    return kind, chosen, notes + ([] if kind in (NIFTI, PICTURES, DICOM) else _mixtures(chosen))


def _envi_companions(files: list[Path], skipped: list[Path]) -> list[Path]:
    """Return the headers of the cubes among `files`, and the values of a skipped header."""
    headers = [file for file in files if has_suffix(file, (".hdr",)) and envi.is_envi(file)]
    values = [envi.data_of(file) for file in skipped if envi.is_envi(file)]
    return [*headers, *filter(None, values)]


def _mixtures(files: dict[str, Path]) -> list[str]:
    """Return a note if the files show different things, which would become the clusters."""
    sides = {"".join(side).lower() for name in files for side in _SIDE.findall(name)}
    if len(sides) > 1:
        return ["Each hemisphere's file is a sample of its own. Choose one side with --files."]
    counts = Counter(file.name for file in files.values())
    if len(names := [name for name, count in counts.items() if count > 1]) > 1:
        return [f"Took all of {some(names)} in each folder as samples. --files chooses."]
    return []


def _matching(folder: Path, options: ReadOptions) -> dict[str, Path]:
    """Return the files that `--files` asks for. The fit's pattern holds where it finds any."""
    files = {file.relative_to(folder).as_posix(): file for file in files_in(folder)}
    pattern = options.files or options.model_files or "*"
    found = {n: f for n, f in files.items() if fnmatch(n, pattern) or fnmatch(n, f"*/{pattern}")}
    if options.files and not found:
        raise ValueError(
            f"No file in {folder} matches --files {pattern!r}. It has: {some([*files])}."
        )
    return found or files


def _is_paperwork(file: Path) -> bool:
    """Tell a table or an array that describes a study, or is the result of an earlier fit."""
    is_result = all(file.with_name(name).exists() for name in ("model.pt", "report.html"))
    ours = _RESULT.match(file.name)
    return bool(_PAPERWORK.fullmatch(file.name) or (ours and is_result))


def _pattern(file: Path, kind: Format) -> str:
    """Return a pattern for files like this one."""
    sizes = [len(suffix) for suffix in kind.suffixes if file.name.lower().endswith(suffix)]
    if kind is CIFTI:
        return "*" + "".join(file.suffixes[-2:])
    return "*" + file.name[-sizes[0] :] if sizes else re.sub(r"\d+", "*", file.name)
