"""The files that a fit writes."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from .._readers import Samples
from .figures import Picture
from .maps import map_path, save_maps
from .outputs import check_targets
from .results import Results
from .spreadsheets import save_csv

Writers = dict[Path, Callable[[Path], object]]

LABELS, REGIONS, MODEL, REPORT = "labels.csv", "regions.csv", "model.pt", "report.html"
_MAPS, _TEST_MAPS = ("means", "discriminants", "regions"), ("effects", "differences")
_MAP_ENDS = (
    *(".nii.gz", ".nii", ".mgz", ".gii", ".nrrd", ".mha"),
    *(".mrc", ".mrcs", ".fif", ".h5ad", ".nc", ".tif"),
)
_OPTIONAL = ("differences.csv", "alternative_[0-9].csv", "figure_*.pdf")


def map_targets(
    out: Path, samples: Samples, data: Path, inputs: list[Path]
) -> tuple[list[Path], list[str]]:
    """Return the files for the model's maps, or none and a note on why."""
    paths = [path for name in _MAPS if (path := map_path(out, name, samples))]
    try:
        check_targets(paths, inputs)
        if paths and out.resolve().is_relative_to(data.resolve()):
            raise ValueError(
                f"The next run would read the maps in {out} as samples. Choose an --out outside "
                f"{data}."
            )
    except ValueError as error:
        if samples.nifti is not None:
            raise
        return [], [f"No maps are written. {error}"]
    return paths, []


def model_files(out: Path, results: Results, maps: list[Path]) -> Writers:
    """The files of every fit, but for the report."""
    model = results.model
    writers: Writers = {
        out / LABELS: partial(save_csv, results.labels.columns(results.study.people)),
        out / REGIONS: partial(save_csv, results.region_columns(results.regions)),
        out / MODEL: model.save,
    }
    if maps:
        means, slopes = (v.cpu().float().numpy() for v in (model.means_, model.coef_))
        for path, values in zip(maps, (means, slopes, results.regions.numbers), strict=True):
            writers[path] = partial(save_maps, values, results.samples)
    return writers


def further_files(out: Path, results: Results, figures: Sequence[Picture], mapped: bool) -> Writers:
    """The files that depend on what the fit found."""
    samples, test, differences = results.samples, results.test, results.differences
    writers: Writers = {}
    if test is not None and differences is not None:
        writers[out / "differences.csv"] = partial(save_csv, results.region_columns(differences))
        for name, values in zip(_TEST_MAPS, (test.effects, differences.numbers), strict=True):
            if mapped and (path := map_path(out, name, samples)):
                writers[path] = partial(save_maps, np.asarray(values), samples)
    for each in results.alternatives:
        writers[out / each.file] = partial(save_csv, each.columns(samples, results.study.people))
    for figure in figures:
        writers[out / figure.file] = figure.save
    return writers


def writable(writers: Writers, inputs: list[Path]) -> tuple[Writers, list[str]]:
    """Leave out, with a note, the files that cannot be written. They are not worth the fit."""
    kept, notes = {}, []
    for path, write in writers.items():
        try:
            check_targets([path], inputs)
        except ValueError as error:
            notes.append(f"{path.name} is not written. {error}")
        else:
            kept[path] = write
    return kept, notes


def stale_files(out: Path, current: Collection[Path]) -> list[str]:
    """Return notes on results in `out` that this run does not replace."""
    maps = [path for name in (*_MAPS, *_TEST_MAPS) for path in sorted(out.glob(f"{name}[.-]*"))]
    found = [path for path in maps if path.name.endswith(_MAP_ENDS)]
    found += [path for pattern in _OPTIONAL for path in sorted(out.glob(pattern))]
    return [f"{path} is from an earlier run." for path in found if path not in current]
