"""The commands' flags and help."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from .._readers import ReadOptions
from .._version import __version__
from . import segment, values

_DATA = (
    "a file of samples, or a folder with one in each file: arrays, tables, pictures, NIfTI, DICOM, "
    "NRRD, MetaImage, MRC, FreeSurfer, GIFTI, CIFTI, MNE, AnnData, netCDF, HDF5, Zarr, ENVI, "
    "MATLAB or Excel"
)
_EXAMPLES = {
    "demo": ["demo", "demo --device cpu --out map.png"],
    "fit": [
        "fit scans.npy -k 3 --out results",
        "fit table.csv -k 2..8 --shape 4,20 --out results",
        "fit photos -k 5 --resize 64,64 --out results",
        "fit photos -k 10 --features facebook/dinov2-small --out results",
        "fit gestures.npy -k 6 --features auto --out results",
        "fit trials.mat -k 2 --key eeg --sample-axis -1 --out results",
        "fit scans -k auto --mask brain.nii.gz --participants participants.tsv \\\n"
        "      --reference diagnosis=control --covariates age,sex,site --out results",
    ],
    "predict": [
        "predict results/model.pt new.npy --out labels.csv",
        "predict results new_scans --participants new.tsv",
        "predict results new_site --participants new.tsv --reference diagnosis=control \\\n"
        "      --out new.csv",
    ],
    "segment": segment.EXAMPLES,
}
_EXIT_CODES = "exit codes: 0 done, 1 failed, 2 wrong usage, 130 interrupted"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchdeem: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchdeem",
        description="Cluster vectors, matrices and higher-order tensors.",
        epilog=_epilog([examples[0] for examples in _EXAMPLES.values()]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"torchdeem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=_epilog(_EXAMPLES[name]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        add = subparser.add_argument
        add("--device", help="cpu, cuda, cuda:1, ... (default: cuda where there is one)")
        add("--debug", action="store_true", help="show the traceback of an error")
        return subparser

    _add_demo(command("demo", "cluster a real hyperspectral scene and save its map"))
    _add_fit(command("fit", "cluster a file or folder; write labels, a model and a report"))
    _add_predict(command("predict", "assign new samples to the clusters of a fitted model"))
    segment.add_arguments(command("segment", segment.SUMMARY))
    return parser


def read_options(args: argparse.Namespace) -> ReadOptions:
    """Collect the flags that `fit` and `predict` pass to the readers."""
    return ReadOptions(
        key=args.key,
        sample_axis=args.sample_axis,
        shape=args.shape,
        resize=args.resize,
        encoding=args.encoding,
        decimal={"point": ".", "comma": ","}.get(args.decimal),
        header=args.header,
        id_column=args.id_column,
        drop=args.drop and tuple(name.strip() for names in args.drop for name in names.split(",")),
        files=args.files,
        mask=getattr(args, "mask", None),
        participants=args.participants,
        allow_missing=args.missing == "impute",
    )


def _epilog(examples: list[str]) -> str:
    return (
        "examples:\n" + "".join(f"  torchdeem {line}\n" for line in examples) + "\n" + _EXIT_CODES
    )


def _add_demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default="demo.png", metavar="FILE", help="the map (default: demo.png)")
    add("--seed", type=values.seed, default=0, help="seed of the random starts (default: 0)")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, metavar="DATA", help=_DATA)
    values.add_clusters(parser)
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for labels.csv, regions.csv, model.pt and report.html",
    )
    add("--seed", type=values.seed, default=0, help="seed of the random starts (default: 0)")
    add(
        "--method",
        choices=("auto", "paper"),
        default="auto",
        help="paper runs the published algorithm to the letter (default: auto)",
    )
    add(
        "--features",
        metavar="NAME",
        help="for samples that are not aligned: auto, normalize, scattering, kernels, or an image "
        "encoder's name or folder, such as facebook/dinov2-small (default: none)",
    )
    add(
        "--init",
        type=values.start,
        metavar="START",
        default="auto",
        help="scan seeks a local difference, graph follows neighbours, kmeans starts from k-means, "
        "and a file like labels.csv from its clusters (default: auto, which compares starts)",
    )
    add(
        "--penalty",
        type=values.penalty,
        default="auto",
        help="the sparsity penalty, or a list such as 0.1,0.2 to choose from (default: auto)",
    )
    add(
        "--shrinkage",
        type=values.shrinkage,
        default="auto",
        help="from 0 to 1: how far to pull covariances toward the identity (default: auto)",
    )
    add("--max-iter", type=values.count, metavar="N", help="the most iterations of a fit")
    add(
        "--no-test",
        dest="test",
        action="store_false",
        help="skip the test of whether the clusters are real, which takes about three fits",
    )
    add = parser.add_argument_group("a study").add_argument
    add("--mask", type=Path, metavar="FILE", help="a volume or array file: 0 at entries to ignore")
    _add_participants(add)
    add(
        "--reference",
        type=values.reference,
        metavar="COLUMN=LEVEL",
        help="the controls, such as diagnosis=control: find subtypes of the others against them",
    )
    _add_subjects(add)
    add(
        "--stability",
        type=values.count,
        nargs="?",
        const=20,
        metavar="N",
        help="refit N subsamples (20 if left out) to see how firm the clusters are",
    )
    _add_input(parser)
    # Scripts may hold these abbreviations, which newer flags would make ambiguous.
    add, hidden = parser.add_argument, argparse.SUPPRESS
    add("--f", dest="files", help=hidden)
    add("--r", "--re", dest="resize", type=values.picture_size, help=hidden)
    add("--n", "--no", "--no-", dest="header", action="store_const", const=False, help=hidden)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a model.pt written by fit, or its folder")
    add("data", type=Path, metavar="DATA", help=_DATA)
    add("--out", type=Path, metavar="FILE", help="the CSV file to write (default: standard output)")
    add = parser.add_argument_group("a study").add_argument
    _add_participants(add)
    add(
        "--reference",
        type=values.reference,
        metavar="COLUMN=LEVEL",
        help="the new cohort's controls: learn a new site's effect from them, and test whether "
        "the subtypes replicate",
    )
    add(
        "--adapt",
        action="store_true",
        help="the same without controls: learn a new site's effect from all its samples, and test",
    )
    _add_subjects(add)
    add("--seed", type=values.seed, default=0, help="seed of the test (default: 0)")
    _add_input(parser)
    # Scripts may hold these abbreviations, which --reference would make ambiguous.
    add = parser.add_argument
    add("--r", "--re", dest="resize", type=values.picture_size, help=argparse.SUPPRESS)


def _add_subjects(add: Callable[..., object]) -> None:
    add(
        "--subjects",
        metavar="COLUMN",
        help="the column that tells which samples are of one person or family, and so count once "
        "in the tests (default: the participant's id)",
    )


def _add_participants(add: Callable[..., object]) -> None:
    add("--participants", type=Path, metavar="TABLE", help="a row for each sample, matched by id")
    add(
        "--covariates",
        type=values.covariates,
        metavar="COLUMNS",
        help="its columns to adjust for, such as age,sex,stage:category (the model keeps them)",
    )


def _add_input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the data").add_argument
    add("--shape", type=values.shape, metavar="P1,P2", help="fold each sample, last mode fastest")
    add("--files", metavar="PATTERN", help="the files of a folder to read, such as '*_T1w.mgz'")
    add("--key", metavar="NAME", help="the array, sheet or list column to read, of several")
    add(
        "--sample-axis",
        type=int,
        metavar="AXIS",
        help="the axis that counts samples; -1 is the last (default: 0, or 3 for volumes)",
    )
    add("--resize", type=values.picture_size, metavar="H,W", help="scale pictures to this size")
    add("--missing", choices=("error", "impute"), help="stop at missing values, or fill them in")

    add = parser.add_argument_group("tables (detected unless given)").add_argument
    add("--header", action=argparse.BooleanOptionalAction, help="the first row names the columns")
    add("--id-column", metavar="COLUMN", help="the ids' column: a name, a number from 1, or none")
    add("--drop", action="append", metavar="COLUMNS", help="columns to leave out, such as age,7")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--encoding", type=values.encoding, help="the text encoding, such as cp1251")
