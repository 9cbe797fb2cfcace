"""`torchdeem fit`."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .. import DEEM
from .._readers import Samples, read
from .arguments import read_options
from .console import in_flags, warn
from .devices import choose_device
from .figures import draw_figures
from .input_format import remember
from .maps import map_path, save_maps
from .outputs import check_targets, write_together
from .report import render_report
from .results import analyse
from .spreadsheets import save_csv
from .study import check_flags, read_study

_LABELS, _REGIONS, _MODEL, _REPORT = "labels.csv", "regions.csv", "model.pt", "report.html"
_MAPS = ("means", "discriminants", "regions")
_MAP_ENDS = (
    *(".nii.gz", ".nii", ".mgz", ".gii", ".nrrd", ".mha"),
    *(".mrc", ".mrcs", ".fif", ".h5ad", ".nc", ".tif"),
)


def run(args: argparse.Namespace) -> None:
    out: Path = args.out
    device, options, wanted = choose_device(args.device), read_options(args), args.covariates or {}
    check_flags(wanted, options)
    inputs = [args.data, *options.skip]
    check_targets([out / name for name in (_LABELS, _REGIONS, _MODEL, _REPORT)], inputs)
    samples = read(args.data, options)
    maps, unmapped = _map_targets(out, samples, args.data, inputs)
    for note in (*samples.notes, *unmapped):
        warn(note)
    study = read_study(wanted, samples, options)
    for note in study.notes:
        warn(note)
    print(f"Read {samples.size}.", flush=True)

    model = DEEM(
        args.clusters,
        method=args.method,
        penalty=args.penalty,
        shrinkage=args.shrinkage,
        init=args.init,
        max_iter=args.max_iter,
        missing=args.missing or "error",
        random_state=args.seed,
        device=device,
    )
    results = analyse(model, samples, study, args.stability)
    remember(model, samples, args.data, options)
    figures, omissions = draw_figures(results)
    notes = [*results.notes, *omissions, *_stale_maps(out, maps)]
    for note in notes:
        warn(note)

    notes = [*samples.notes, *study.notes, *notes]
    page = render_report(args.data.resolve().name, results, figures, notes)
    writers: dict[Path, Callable[[Path], object]] = {
        out / _LABELS: partial(save_csv, results.labels.columns(study.people)),
        out / _REGIONS: partial(save_csv, results.region_columns()),
        out / _MODEL: model.save,
        out / _REPORT: lambda path: path.write_text(page, "utf-8", "backslashreplace"),
    }
    if maps:
        means, slopes = (v.cpu().float().numpy() for v in (model.means_, model.coef_))
        for path, values in zip(maps, (means, slopes, results.regions.numbers), strict=True):
            writers[path] = partial(save_maps, values, samples)
    write_together(writers)
    print(in_flags(model.summary()))
    if results.stability is not None:
        print(f"Stability: {results.stability.overall:.2f}, where 1 is exact and 0 is chance")
    print(f"Wrote {', '.join(path.name for path in writers)} to {out}")


def _map_targets(
    out: Path, samples: Samples, data: Path, inputs: list[Path]
) -> tuple[list[Path], list[str]]:
    """Return the files for the maps, or none and a note on why."""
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


def _stale_maps(out: Path, maps: list[Path]) -> list[str]:
    found = [path for name in _MAPS for path in sorted(out.glob(f"{name}[.-]*"))]
    stale = [path for path in found if path not in maps and path.name.endswith(_MAP_ENDS)]
    return [f"{path} is from an earlier run." for path in stale]
