"""`torchdeem fit`."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .. import DEEM
from .._readers import read
from .arguments import read_options
from .console import in_flags, warn
from .devices import choose_device
from .figures import draw_figures
from .input_format import remember
from .maps import save_maps
from .outputs import check_targets, write_together
from .report import render_report
from .results import analyse
from .spreadsheets import save_csv
from .study import check_flags, read_study

_LABELS, _REGIONS, _MODEL, _REPORT = "labels.csv", "regions.csv", "model.pt", "report.html"
_MAPS = ("means.nii.gz", "discriminants.nii.gz", "regions.nii.gz")


def run(args: argparse.Namespace) -> None:
    out: Path = args.out
    device, options, wanted = choose_device(args.device), read_options(args), args.covariates or {}
    check_flags(wanted, options)
    inputs = [args.data, *options.skip]
    check_targets([out / name for name in (_LABELS, _REGIONS, _MODEL, _REPORT)], inputs)
    samples = read(args.data, options)
    if samples.nifti is not None:
        _check_map_targets(out, args.data, inputs)
    for note in samples.notes:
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
    remember(model, samples, args.data, args.mask)
    figures, omissions = draw_figures(results)
    notes = [*results.notes, *omissions]
    if samples.nifti is None:
        notes += [
            f"{out / name} is from an earlier run." for name in _MAPS if (out / name).exists()
        ]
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
    if samples.nifti is not None:
        means, slopes = (
            v.cpu().float().movedim(0, -1).numpy() for v in (model.means_, model.coef_)
        )
        maps = means, slopes, results.regions.numbers.astype("int32")
        for name, volumes in zip(_MAPS, maps, strict=True):
            writers[out / name] = partial(save_maps, volumes, samples.nifti)
    write_together(writers)
    print(in_flags(model.summary()))
    if results.stability is not None:
        print(f"Stability: {results.stability.overall:.2f}, where 1 is exact and 0 is chance")
    print(f"Wrote {', '.join(path.name for path in writers)} to {out}")


def _check_map_targets(out: Path, data: Path, inputs: list[Path]) -> None:
    check_targets([out / name for name in _MAPS], inputs)
    if out.resolve().is_relative_to(data.resolve()):
        raise ValueError(
            f"The next run would read the maps in {out} as samples. Choose an --out outside {data}."
        )
