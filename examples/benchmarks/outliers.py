"""Measure `outlier_scores` on new rows of the fitted kind, of unseen classes, and of another set.

    python examples/benchmarks/outliers.py --data FOLDER --foreign NAME [--sets NAME ...]

FOLDER/text holds one .npz file for each set, with vectors `X` of shape (n, p) and labels `y`. Each
set is fitted on two thirds of its rows, with K given. A second fit lacks a fifth of the classes.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from common import FIRST_SEED, describe, header, load_set, row, set_names

from torchdeem import DEEM


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--foreign", required=True, help="the set that stands for strangers")
    parser.add_argument("--sets", nargs="+", help="by default those of the foreign set's encoder")
    options = parser.parse_args()
    folder, encoder = options.data / "text", options.foreign.rpartition("_")[2]
    foreign = load_set(folder, options.foreign)[0]
    warnings.simplefilter("ignore")
    describe()
    header("Rows with an outlier score above 0.95 (%)", "set", "new", "unseen classes", "foreign")
    for name in set_names(folder, options.sets):
        if name == options.foreign or not name.endswith(encoder):
            continue
        X, y = load_set(folder, name)
        fitted = np.random.default_rng(FIRST_SEED).permutation(len(X)) < 2 * len(X) // 3
        model = DEEM(len(np.unique(y)), random_state=FIRST_SEED).fit(X[fitted])
        unseen = np.isin(y, np.unique(y)[::5])
        partial = DEEM(len(np.unique(y[~unseen])), random_state=FIRST_SEED).fit(X[~unseen])
        trials = (model, X[~fitted]), (partial, X[unseen]), (model, foreign)
        shares = [np.mean(each.outlier_scores(rows) > 0.95) for each, rows in trials]
        row([name, *(f"{100 * share:.1f}" for share in shares)])


if __name__ == "__main__":
    main()
