"""`torchdeem fit`."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .. import DEEM, FitWarning
from .._readers import Samples, read
from .._readers.wording import counted, dimensions
from .arguments import read_options
from .columns import save_with_columns
from .console import in_flags, warn
from .devices import choose_device
from .figures import draw_figures
from .labels import assign
from .maps import save_maps
from .outputs import check_targets, write_together
from .report import render_report

_LABELS, _MODEL, _REPORT = "labels.csv", "model.pt", "report.html"
_MAPS = {"means.nii.gz": "means_", "discriminants.nii.gz": "coef_"}


def run(args: argparse.Namespace) -> None:
    out: Path = args.out
    device = choose_device(args.device)
    check_targets([out / name for name in (_LABELS, _MODEL, _REPORT)], [args.data])
    samples = read(args.data, read_options(args))
    if samples.nifti is not None:
        _check_map_targets(out, args.data)
    for note in samples.notes:
        warn(note)
    size = f"{counted(len(samples.x), 'sample')} of shape {dimensions(samples.x.shape[1:])}"
    print(f"Read {size}.", flush=True)

    model = DEEM(
        args.clusters,
        method=args.method,
        penalty=args.penalty,
        shrinkage=args.shrinkage,
        max_iter=args.max_iter,
        missing=args.missing or "error",
        random_state=args.seed,
        device=device,
    )
    started = time.perf_counter()
    notes = _fit(model, samples)
    seconds = time.perf_counter() - started
    labels = assign(model, samples)
    figures, omissions = draw_figures(model, samples.x)
    notes += omissions
    if samples.nifti is None:
        notes += [
            f"{out / name} is from an earlier run." for name in _MAPS if (out / name).exists()
        ]
    for note in notes:
        warn(note)

    facts = {"Data": size, "Method": args.method, "Seed": str(args.seed)}
    facts["Time"] = f"{seconds:.2f} s on {device}"
    title = args.data.resolve().name
    page = render_report(title, facts, model, labels, figures, [*samples.notes, *notes])
    writers: dict[Path, Callable[[Path], object]] = {
        out / _LABELS: labels.save,
        out / _MODEL: partial(save_with_columns, model, samples.columns),
        out / _REPORT: lambda path: path.write_text(page, "utf-8", "backslashreplace"),
    }
    if samples.nifti is not None:
        for name, attribute in _MAPS.items():
            writers[out / name] = partial(save_maps, getattr(model, attribute), samples.nifti)
    write_together(writers)
    print(model.summary())
    print(f"Wrote {', '.join(path.name for path in writers)} to {out}")


def _check_map_targets(out: Path, data: Path) -> None:
    check_targets([out / name for name in _MAPS], [data])
    if out.resolve().is_relative_to(data.resolve()):
        raise ValueError(
            f"The next run would read the maps in {out} as samples. Choose an --out outside {data}."
        )


def _fit(model: DEEM, samples: Samples) -> list[str]:
    """Fit the model and return its warnings, which belong in the report too."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        model.fit(samples.x)
    return list(dict.fromkeys(in_flags(str(warning.message)) for warning in caught))
