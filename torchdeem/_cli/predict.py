"""`torchdeem predict`."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from .. import load
from .._readers import read
from .._readers.wording import counted
from .arguments import read_options
from .columns import saved_columns
from .console import warn
from .devices import choose_device
from .labels import assign
from .outputs import check_targets, write_together


def run(args: argparse.Namespace) -> None:
    path: Path = args.model / "model.pt" if args.model.is_dir() else args.model
    out: Path | None = None if args.out == Path("-") else args.out
    device = choose_device(args.device)
    check_targets([out] if out else [], [path, args.data])
    model = load(path).to(device)
    if args.missing is not None:
        model.set_params(missing=args.missing)
    options = replace(
        read_options(args),
        model_shape=tuple(model.means_.shape[1:]),
        model_columns=saved_columns(path),
        allow_missing=model.get_params()["missing"] == "impute",
    )
    samples = read(args.data, options)
    for note in samples.notes:
        warn(note)
    labels = assign(model, samples)
    if out is None:
        labels.write(sys.stdout)
    else:
        write_together({out: labels.save})
        print(f"Wrote {counted(len(samples.x), 'label')} to {out}")
