"""Folders with an array or a table for each person, and folders of several kinds of file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from PIL import Image
from test_cli import clusters, run

from torchdeem._cli import fit
from torchdeem._readers import ReadOptions, read

X = np.random.default_rng(0).normal(size=(12, 4, 4))
X[::2] += 9
NAMES = [*"abcd"]
SAVERS = {
    ".npy": np.save,
    ".npz": np.savez,
    ".pt": lambda path, x: torch.save(torch.tensor(x), path),
    ".mat": lambda path, x: scipy.io.savemat(path, {"z": x}),
    ".txt": np.savetxt,
    ".csv": lambda path, x: pd.DataFrame(x).to_csv(path, sep=";", decimal=","),
}


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fit, "draw_figures", lambda results: ([], []))
    Path("a").mkdir()


def fill(x, suffix=".npy"):
    for index, sample in enumerate(x):
        SAVERS[suffix](f"a/sub-{index}{suffix}", sample)


def load(**options):
    return read(Path("a"), ReadOptions(**options))


@pytest.mark.parametrize("x", [X, X.reshape(12, 16)], ids=["matrices", "vectors"])
@pytest.mark.parametrize("suffix", SAVERS)
def test_each_file_is_a_sample(suffix, x):
    fill(x, suffix)
    Path("a/README.txt").write_text("12 people")
    Path("a/participants.tsv").write_text("participant_id\tage\nsub-0\t30\n")
    samples = load()
    np.testing.assert_allclose(samples.x, x)
    assert samples.ids == [f"sub-{index}{suffix}" for index in range(12)]
    assert samples.notes[0] == "Skipped 2 files of another kind: participants.tsv, README.txt."


def test_whole_numbers_in_the_first_file_round_no_other():
    fill([X[0].astype("i2"), X[1]])
    np.testing.assert_array_equal(load().x, [X[0].astype("i2"), X[1]])


def test_labelled_tables_are_lined_up():
    pd.DataFrame(X[0], NAMES, NAMES).to_csv("a/0.csv")
    pd.DataFrame(X[1], NAMES, NAMES).iloc[::-1, [1, 0, 3, 2]].to_csv("a/1.csv")
    np.testing.assert_allclose(load().x, X[:2])
    pd.DataFrame(X[2], NAMES, [*"abce"]).to_csv("a/2.csv")
    assert "In 2.csv: The labels along columns differ from those of 0.csv" in load().notes[-1]


def test_a_file_that_does_not_fit_is_named():
    fill([X[0], X[1, :3]])
    with pytest.raises(ValueError, match=r"sub-1\.npy has shape 3 x 4, but sub-0\.npy has 4 x 4"):
        load()
    Path("a/sub-1.npy").write_text("text")
    with pytest.raises(ValueError, match=r"sub-1\.npy: it is damaged"):
        load()


def test_pictures_come_first_and_the_model_keeps_the_way_to_the_others():
    fill(X)
    Image.new("L", (4, 4)).save("a/preview.png")
    samples = load()
    assert samples.ids == ["preview.png"] and "pass --files '*.npy'" in samples.notes[0]
    assert run("fit a --files *.npy -k 2 --out o") == 0
    assert run("predict o a --out p.csv") == 0
    assert clusters("p.csv") == clusters("o/labels.csv") and len(clusters("p.csv")) == 12
    with pytest.raises(ValueError, match=r"No file in a matches --files '\*\.nii'"):
        load(files="*.nii")
    Image.new("L", (9, 9)).save("a/second.png")
    with pytest.raises(ValueError, match=r"second\.png is 9 x 9.*pass --files '\*\.npy'"):
        load()


def test_two_kinds_of_file_for_each_person_are_named():
    for person in "12":
        Path("a", person).mkdir()
        np.save(f"a/{person}/rest.npy", X[0])
        np.save(f"a/{person}/task.npy", X[1])
    assert "all of rest.npy, task.npy in each folder" in load().notes[0]
    assert load(files="task.npy").ids == ["1/task.npy", "2/task.npy"]


def test_results_in_the_folder_are_no_samples():
    fill(X, ".csv")
    assert run("fit a -k 2 --out a/o") == 0
    assert len(load().x) == 12


@pytest.mark.parametrize("diagonal", [np.inf, -np.inf, [np.inf, 18.7, np.inf, 18.4]])
def test_an_infinite_diagonal_is_masked(diagonal):
    x = X.copy()
    x[:, range(4), range(4)] = diagonal
    fill(x, ".txt")
    np.testing.assert_array_equal(load().mask, ~np.eye(4, dtype=bool))
    assert run("fit a -k 2 --out o") == run("predict o a --out p.csv") == 0
    assert clusters("p.csv") in ([0, 1] * 6, [1, 0] * 6)


def test_other_entries_are_masked_only_if_no_sample_has_a_value():
    x = X.copy()
    x[::2, 0, 1], x[1::2, 0, 1] = -np.inf, np.nan
    fill(x)
    assert np.argwhere(~load().mask).tolist() == [[0, 1]]
    x[3, 2, 2] = np.inf
    fill(x)
    with pytest.raises(ValueError, match=r"sub-3\.npy, at 2 2: the value is infinite"):
        load()
