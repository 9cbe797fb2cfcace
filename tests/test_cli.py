"""The commands, from files to files."""

import csv
import dataclasses
import re
import runpy
import sys

import nibabel
import numpy as np
import pytest
import torch
from PIL import Image

import torchdeem
from torchdeem._cli import demo, fit
from torchdeem._cli.arguments import build_parser
from torchdeem._cli.main import main
from torchdeem._plotting.scene import save_scene
from torchdeem.metrics import clustering_error

pytestmark = pytest.mark.filterwarnings("default::torchdeem.FitWarning")

Y = np.arange(60) % 3
X = np.random.default_rng(0).normal(size=(60, 3, 4))
X[Y == 1, 0, :2] += 9
X[Y == 2, 2, 2:] += 9
QUICK = "--method paper --penalty 0.3"


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """Run in an empty folder, without the report's figures, which have tests of their own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fit, "draw_figures", lambda results: ([], []))
    np.save("x.npy", X)


def run(command, tested=False):
    """The test of significance takes three more fits, so it runs only where it is the subject."""
    words = command.split()
    return main(words if tested or words[0] != "fit" else [*words, "--no-test"])


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def clusters(path):
    return [int(row["cluster"]) for row in rows(path)]


def save_table(path, ids, x, names=None):
    with open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["id", *(names or (f"v{j}" for j in range(x[0].size)))])
        writer.writerows([id_, *sample.ravel()] for id_, sample in zip(ids, x, strict=True))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_fit_chooses_k_and_predict_agrees(tmp_path, capsys):
    assert run("fit x.npy -k 2..3 --out a/b") == 0
    assert set(contents(tmp_path / "a/b")) == {
        "labels.csv",
        "regions.csv",
        "model.pt",
        "report.html",
    }
    table = rows("a/b/labels.csv")
    assert list(table[0]) == ["id", "cluster", "probability"]
    assert [row["id"] for row in table] == [str(i) for i in range(60)]
    assert clustering_error(Y, clusters("a/b/labels.csv")) == 0
    expected = torchdeem.load("a/b/model.pt").predict_proba(X).max(1)
    np.testing.assert_allclose([float(row["probability"]) for row in table], expected, atol=1e-6)

    assert run("predict a/b/model.pt x.npy --out again.csv") == 0
    assert rows("again.csv") == table
    capsys.readouterr()
    assert run("predict a/b x.npy") == 0
    assert capsys.readouterr().out == (tmp_path / "again.csv").read_text()


def test_flags_reach_the_estimator():
    flags = "--method paper --penalty 0.2,0.4 --shrinkage 0.5 --max-iter 9 --seed 7 --shape 6x2"
    assert run(f"fit x.npy -k 3 {flags} --out o") == 0
    model = torchdeem.load("o/model.pt")
    assert (model.method, model.random_state, model.means_.shape) == ("paper", 7, (3, 6, 2))
    assert (model.penalty, model.shrinkage, model.max_iter) == ([0.2, 0.4], 0.5, 9)


def test_ids_keep_their_order_and_never_become_formulas():
    risky = ["=1+1", "+1+1", "-1+1", "@SUM(A1)"]
    plain = ["-5", "007", 'a,"b"', "Ünal 三", *(f"s{i}" for i in range(52, 0, -1))]
    save_table("x.csv", risky + plain, X)
    assert run(f"fit x.csv -k 3 --shape 3,4 {QUICK} --out o") == 0
    assert [row["id"] for row in rows("o/labels.csv")] == ["'" + id_ for id_ in risky] + plain
    assert clustering_error(Y, clusters("o/labels.csv")) == 0

    save_table("one.csv", ["new"], X[1:2])
    assert run("predict o one.csv --out one.out") == 0
    assert clusters("one.out") == clusters("o/labels.csv")[1:2]


def test_predict_matches_columns_by_name(capsys):
    names, flat = [f"v{j}" for j in range(12)], X.reshape(60, 12)
    save_table("x.csv", range(60), flat, names)
    save_table("moved.csv", range(60), np.c_[flat[:, ::-1], Y], [*names[::-1], "extra"])
    save_table("renamed.csv", range(60), flat, [name.upper() for name in names])
    assert run(f"fit x.csv -k 3 {QUICK} --out o") == 0
    for name, note in (("moved", "by name"), ("renamed", "in order")):
        assert run(f"predict o {name}.csv --out p.csv") == 0
        assert rows("p.csv") == rows("o/labels.csv")
        assert note in capsys.readouterr().err


@pytest.mark.parametrize("name", ["x.npy", "x.csv"])
def test_missing_values_need_a_flag(name, capsys):
    x = X.copy()
    x[5, 1, 1] = np.nan
    np.save("x.npy", x)
    save_table("x.csv", range(60), x)
    assert run(f"fit {name} -k 3 {QUICK} --out o") == 1
    assert "--missing impute" in capsys.readouterr().err
    assert run(f"fit {name} -k 3 {QUICK} --missing impute --out o") == 0
    assert clustering_error(Y, clusters("o/labels.csv")) == 0
    assert run(f"predict o {name} --out p.csv") == 0
    assert clusters("p.csv") == clusters("o/labels.csv")


def test_pictures_are_named_by_file(tmp_path):
    (tmp_path / "photos").mkdir()
    for index, sample in enumerate(X):
        Image.fromarray((60 + 10 * sample).astype(np.uint8)).save(f"photos/{index}.png")
    assert run(f"fit photos -k 3 {QUICK} --out o") == 0
    assert [row["id"] for row in rows("o/labels.csv")] == [f"{i}.png" for i in range(60)]
    assert clustering_error(Y, clusters("o/labels.csv")) == 0


def test_nifti_maps_lie_in_the_space_of_the_input(capsys):
    affine = np.array([[0, -2.0, 0, 30], [3, 0, 0, -5], [0, 0, 4, 7], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(np.moveaxis(X.reshape(60, 3, 2, 2), 0, -1), affine, dtype="int16")
    image.set_sform(affine, code="mni")
    image.to_filename("x.nii.gz")
    assert run(f"fit x.nii.gz -k 3 {QUICK} --out o") == 0
    model = torchdeem.load("o/model.pt")
    for name, values in (("means", model.means_), ("discriminants", model.coef_)):
        written = nibabel.load(f"o/{name}.nii.gz")
        np.testing.assert_allclose(written.get_fdata(), values.movedim(0, -1), rtol=1e-6)
        np.testing.assert_array_equal(written.affine, affine)
        assert written.header["sform_code"] == 4
    assert run(f"fit x.npy -k 3 {QUICK} --out o") == 0
    assert "means.nii.gz is from an earlier run" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("failure", "code"), [(OSError(28, "No space"), 1), (KeyboardInterrupt, 130)]
)
def test_a_failed_run_leaves_earlier_results_whole(tmp_path, monkeypatch, failure, code):
    assert run(f"fit x.npy -k 3 {QUICK} --out o") == 0
    before = contents(tmp_path / "o")

    def fail(model, path):
        path.write_bytes(b"half")
        raise failure

    monkeypatch.setattr(torchdeem.DEEM, "save", fail)
    assert run(f"fit x.npy -k 2 {QUICK} --out o") == code
    assert contents(tmp_path / "o") == before


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit nothing.npy -k 3 --out o", "no file or folder nothing.npy"),
        ("fit x.npy -k 61 --out o", "61"),
        ("fit x.npy -k 3 --device abacus --out o", "--device abacus"),
        ("fit x.npy -k 3 --out x.npy", "is a file, not a folder"),
        ("predict nothing.pt x.npy", "nothing.pt"),
        ("predict x.npy x.npy", "x.npy"),
        ("predict model.pt x.npy --out x.npy", "would replace an input"),
        ("predict model.pt x.npy --out .", "is a folder"),
        ("demo --out map.txt", ".png"),
    ],
)
def test_a_failure_is_one_line_and_writes_nothing(tmp_path, capsys, command, message):
    before = contents(tmp_path)
    assert run(command) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("torchdeem: error: ") and message in line and "--debug" not in line
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "flags",
    [
        "-k 0",
        "-k 8..2",
        "-k three",
        "--shape 4,-1",
        "--penalty nan",
        "--resize 1,2,3",
        "--seed -1",
        "--init best",
        "--reference control",
        "--reference group=",
    ],
)
def test_wrong_usage_exits_with_2(capsys, flags):
    with pytest.raises(SystemExit) as stop:
        run(f"fit x.npy -k 3 --out o {flags}")
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and repr(flags.split()[1]) in line


def test_released_abbreviations_of_flags_still_parse():
    args = build_parser().parse_args(
        ["fit", "x", "-k", "2", "--out", "o", "--re", "8", "--no", "--in", "graph"]
    )
    assert (args.resize, args.header, args.init, args.test) == ((8, 8), False, "graph", True)


def test_runs_as_a_module(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["torchdeem", "fit", "nothing.npy", "-k", "3", "--out", "o"])
    with pytest.raises(SystemExit) as stop:
        runpy.run_module("torchdeem", run_name="__main__")
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 1 and "nothing.npy" in line


@pytest.fixture
def small_scene(monkeypatch):
    scene = dataclasses.replace(
        torchdeem.datasets.load_indian_pines(),
        X=torch.from_numpy(X).float(),
        y=torch.from_numpy(Y),
        mask=(torch.arange(18)[:, None] % 3 == 1) & (torch.arange(30) % 3 == 1),
        image=torch.from_numpy(X)
        .float()
        .view(6, 10, -1)
        .repeat_interleave(3, 0)
        .repeat_interleave(3, 1),
    )
    monkeypatch.setattr(demo, "load_indian_pines", lambda: scene)
    return scene


def test_demo_prints_both_errors_and_saves_the_map(small_scene, capsys):
    assert run("demo") == 0
    out = capsys.readouterr().out
    assert re.search(r"DEEM +0\.0% .* s\nk-means +0\.0% .* s\n", out) and small_scene.credit in out
    with Image.open("demo.png") as picture:
        assert picture.format == "PNG"


def test_demo_without_matplotlib_names_the_extra(small_scene, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert run("demo") == 0
    out, err = capsys.readouterr()
    assert "0.0%" in out and "torchdeem[plot]" in err and "pip install matplotlib" in err
    assert not (tmp_path / "demo.png").exists()


def test_cluster_maps_take_the_colours_of_the_truth(tmp_path):
    maps = {"same.png": Y, "renamed.png": (Y + 1) % 3, "other.png": np.sort(Y)}
    for name, labels in maps.items():
        save_scene(np.ones((6, 10), bool), Y, {"map": labels}, tmp_path / name)
    files = contents(tmp_path)
    assert files["same.png"] == files["renamed.png"] != files["other.png"]
