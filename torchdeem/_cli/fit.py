"""`torchdeem fit`."""

import argparse
from dataclasses import replace
from pathlib import Path

from .. import DEEM
from . import features, files
from .arguments import read_options
from .console import in_flags, printable, warn
from .devices import choose_device
from .evidence_files import evidence_files, stale_evidence
from .figures import draw_figures
from .input_format import remember
from .outputs import check_targets, write_together
from .reference import check_reference_flags
from .report import render_report
from .results import Results, analyse
from .start import read_start
from .study import check_flags, read_features, read_study


def run(args: argparse.Namespace) -> None:
    out: Path = args.out
    device, options, wanted = choose_device(args.device), read_options(args), args.covariates or {}
    check_flags(wanted, options)
    check_reference_flags(args)
    start = args.init if isinstance(args.init, Path) else None
    inputs = [args.data, *options.skip, *([start] if start else [])]
    names = files.LABELS, files.REGIONS, files.MODEL, files.REPORT
    check_targets([out / name for name in names], inputs)
    if encoder := features.read_encoder(args.features):
        options = replace(options, picture_size=(encoder.size, encoder.size))
    design = [args.reference and args.reference[0], args.subjects]
    samples = read_features(args.data, options, [name for name in design if name])
    maps, unmapped = files.map_targets(out, samples, args.data, inputs)
    for note in (*samples.notes, *unmapped):
        warn(note)
    study = read_study(wanted, samples, options, reference=args.reference, subjects=args.subjects)
    for note in study.notes:
        warn(note)
    controls = "" if study.controls is None else f", of which {study.controls.sum():,} are controls"
    print(f"Read {samples.size}{controls}.", flush=True)

    given = features.encoded(samples, encoder, device) if encoder else samples
    model = DEEM(
        args.clusters,
        method=args.method,
        penalty=args.penalty,
        shrinkage=args.shrinkage,
        init=read_start(start, samples, study, options, args.clusters) if start else args.init,
        max_iter=args.max_iter,
        missing=args.missing or "error",
        random_state=args.seed,
        device=device,
        features=None if encoder else args.features,
    )
    results = analyse(model, given, study, args.stability, args.test)
    if exemplars := features.find_exemplars(model, given, samples, encoder, study):
        results, maps = results.with_exemplars(exemplars), []
    figures, omissions = draw_figures(results)
    if encoder:
        features.attach(model, encoder, samples)
        results = replace(results, samples=samples)
    remember(model, samples, args.data, options)
    further = files.further_files(out, results, figures, bool(maps))
    further |= evidence_files(out, args.data, results)
    current = [*maps, *further, *inputs]
    stale = files.stale_files(out, current) + stale_evidence(out, current)
    further, unwritten = files.writable(further, inputs)
    notes = [*results.notes, *omissions, *unwritten, *stale]
    for note in notes:
        warn(note)

    notes = [*samples.notes, *study.notes, *notes]
    page = render_report(args.data.resolve().name, out, results, figures, notes)
    writers = files.model_files(out, results, maps)
    writers[out / files.REPORT] = lambda path: path.write_text(page, "utf-8", "backslashreplace")
    write_together(writers | further)
    _conclude(results)
    print(f"Wrote {', '.join(path.name for path in writers | further)} to {out}")


def _conclude(results: Results) -> None:
    print(in_flags(results.model.summary()))
    if results.stability is not None:
        print(f"Stability: {results.stability.overall:.2f}, where 1 is exact and 0 is chance")
    print(f"Verdict: {results.verdict.headline}")
    for caution in results.cautions:
        print(f"Caution: {printable(caution)}")
