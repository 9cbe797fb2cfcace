"""`torchdeem predict`."""

import argparse
import sys
from functools import partial
from pathlib import Path

from .. import load
from .._readers import read
from .._readers.wording import counted
from .arguments import read_options
from .console import printable, warn
from .devices import choose_device
from .input_format import recall
from .labels import assign
from .outputs import check_targets, write_together
from .reference import require_table
from .replication import adapt, replicate
from .spreadsheets import save_csv, write_csv
from .study import check_flags, fitted_covariates, read_study


def run(args: argparse.Namespace) -> None:
    path: Path = args.model / "model.pt" if args.model.is_dir() else args.model
    out: Path | None = None if args.out == Path("-") else args.out
    device = choose_device(args.device)
    require_table(args)
    options = read_options(args)
    check_targets([out] if out else [], [path, args.data, *options.skip])
    model = load(path).to(device)
    if args.missing is not None:
        model.set_params(missing=args.missing)
    coding = model._covariate_coding or []
    wanted = fitted_covariates(coding, args.covariates)
    check_flags(wanted, options)
    samples = read(args.data, recall(model, path, args.data, options))
    study = read_study(wanted, samples, options, coding, args.reference, args.subjects)
    for note in (*samples.notes, *study.notes):
        warn(note)
    lines: list[str] = []
    if args.adapt or args.reference:
        model, lines = adapt(model, samples, study)
        lines += replicate(model, samples, study, args.seed)
    columns = assign(model, samples, study).columns(study.people)
    if out is None:
        write_csv(columns, sys.stdout)
    else:
        write_together({out: partial(save_csv, columns)})
        print(f"Wrote {counted(len(samples.x), 'label')} to {out}")
    for line in lines:  # Standard output is for the table, unless that goes to a file.
        print(printable(line), file=sys.stdout if out else sys.stderr)
