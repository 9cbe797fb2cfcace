"""A study on the command line: masks, covariates, stability, regions and the voxel grid."""

import re
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import scipy.sparse
import tifffile
from oracle import blobs
from PIL import Image
from test_cli import clusters, rows, run
from test_report import Page

import torchdeem
from torchdeem._cli import fit
from torchdeem._cli.main import main
from torchdeem._readers import ReadOptions, read
from torchdeem.metrics import clustering_error, stability

pytestmark = pytest.mark.filterwarnings("default::torchdeem.FitWarning")

ROOT = Path(__file__).parents[1]
AFFINE = np.array([[0, -2.0, 0, 30], [3, 0, 0, -5], [0, 0, 4, 7], [0, 0, 0, 1]])
TURN = [[2, -1], [0, -1], [1, 1]]
Y = (np.arange(40) % 5 < 2).astype(int)
X = np.random.default_rng(0).normal(size=(40, 6, 5, 4)).astype(np.float32)
X[Y == 1, 1, 1:3, 2] -= 9
X[Y == 1, 4, 4, 0] += 7
MASK = np.ones((6, 5, 4), bool)
MASK[5], MASK[0, :2] = False, False
SITES = np.array(["<b>=A</b>", "B"])[np.arange(40) % 2]


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fit, "draw_figures", lambda results: ([], []))


def save_scans(folder, x, affine=AFFINE, turn=None, kind=nibabel.Nifti1Image, suffix=".nii"):
    Path(folder).mkdir()
    for index, volume in enumerate(x):
        image = kind(volume, affine)
        image = image.as_reoriented(turn) if turn else image
        image.to_filename(f"{folder}/sub-{index:02}{suffix}")


def save_participants(path, sites):
    ids = [f"sub-{index:02}" for index in range(len(sites))]
    table = pd.DataFrame({"participant_id": ids, "site": sites, "truth": Y[: len(sites)]})
    table.iloc[::-1].to_csv(path, sep="\t", index=False)


@pytest.mark.parametrize("mask", ["scans/brain.nii.gz", "brain.npy", None])
def test_what_lies_outside_the_mask_has_no_say(mask, capsys):
    x = X.copy()
    x[:, ~MASK] = np.nan
    if mask:
        x[::2, 5] = 1e6
    save_scans("scans", x)
    np.save("brain.npy", MASK)
    if mask != "brain.npy" and mask:
        nibabel.Nifti1Image(MASK.astype("u1"), AFFINE).as_reoriented(TURN).to_filename(mask)
    assert run(f"fit scans -k 2 --out o {f'--mask {mask}' if mask else ''}") == 0
    note = "torchdeem: warning: Masked 28 of 120 entries, which are NaN in every sample.\n"
    assert capsys.readouterr().err == ("" if mask else note)
    np.testing.assert_array_equal(torchdeem.load("o/model.pt").mask_, MASK)
    assert clustering_error(Y, clusters("o/labels.csv")) == 0
    assert run("predict o scans --out p.csv") == 0
    assert rows("p.csv") == rows("o/labels.csv")


@pytest.mark.parametrize(("pictures", "mask"), [("RGB", "1"), ("L", "RGB"), ("L", "L")])
def test_a_picture_masks_every_band_of_its_pixels(pictures, mask):
    Path("pictures").mkdir()
    for index, x in enumerate((100 + 5 * X[..., :3]).astype("u1")):
        Image.fromarray(x).convert(pictures).save(f"pictures/{index}.png")
    Image.fromarray(MASK[..., 0]).convert(mask).save("mask.png")
    found = read(Path("pictures"), ReadOptions(mask=Path("mask.png"))).mask
    np.testing.assert_array_equal(found, MASK[..., :3] if pictures == "RGB" else MASK[..., 0])


def test_a_covariate_among_the_features_is_named(capsys):
    table = pd.DataFrame(X[:, 1, :, 2]).add_prefix("v").assign(age=X[:, 0, 0, 0])
    table.rename(index="s{}".format).to_csv("x.csv", index_label="id")
    assert run("fit x.csv -k 2 --participants x.csv --covariates age --out o") == 0
    assert "age is both a covariate and a feature" in capsys.readouterr().err


def test_a_table_may_have_gaps_outside_its_mask(capsys):
    table = pd.DataFrame(X.reshape(40, -1)).add_prefix("=v").assign(empty=np.nan)
    table.iloc[3, 0] = np.nan
    table.to_csv("x.csv", index=False)
    np.save("mask.npy", np.arange(121) > 0)
    assert run("fit x.csv -k 2 --mask mask.npy --out o") == 0
    assert "in every sample: empty" in capsys.readouterr().err
    assert clustering_error(Y, clusters("o/labels.csv")) == 0
    assert rows("o/regions.csv")[0]["peak_name"] in ("'=v26", "'=v30")
    assert {"=v26", "=v30"} & {*Page(Path("o/report.html")).texts}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--mask small.npy", "small.npy: the mask has shape 6 x 5, but the samples have 6 x 5 x 4"),
        ("--mask empty.npy", "the mask is empty"),
        ("--mask gone.nii", "no file or folder gone.nii"),
        ("", "sub-03.nii, at 5 0 1: the value is missing"),
        ("--covariates age", "Pass it as --participants"),
    ],
)
def test_a_failure_names_its_cause(flags, message, capsys):
    x = X[:6].copy()
    x[3, 5, 0, 1] = np.nan
    save_scans("scans", x)
    np.save("small.npy", MASK[..., 0])
    np.save("empty.npy", MASK * 0)
    assert run(f"fit scans -k 2 --out o {flags}") == 1
    assert message in capsys.readouterr().err and not Path("o").exists()


def test_regions_are_measured_on_the_scans_less_their_covariates(capsys):
    save_scans("scans", X + 30 * (SITES == "B").reshape(-1, 1, 1, 1).astype("f4"))
    save_participants("p.tsv", SITES)
    assert run("fit scans -k 2 --participants p.tsv --covariates site --out o") == 0
    labels = np.array(clusters("o/labels.csv"))
    assert clustering_error(Y, labels) == 0
    regions, numbers = rows("o/regions.csv"), np.asarray(nibabel.load("o/regions.nii.gz").dataobj)
    np.testing.assert_array_equal(numbers > 0, torchdeem.load("o/model.pt").support_)
    assert [int(row["size"]) for row in regions] == np.bincount(numbers.ravel())[1:].tolist()
    assert regions[0]["peak"] in ("1 1 2", "1 2 2") and regions[1]["peak"] == "4 4 0"
    assert regions[1]["peak_mm"] == "22 7 7" and numbers[4, 4, 0] == 2
    assert [regions[1][f"{axis}_mm"] for axis in "xyz"] == ["22", "7", "7"]
    for row in regions[:2]:
        values = X[(slice(None), *map(int, row["peak"].split()))]
        slopes, squares, *_ = np.linalg.lstsq(np.c_[Y, 1 - Y, SITES == "B"], values, rcond=None)
        expected = (slopes[0] - slopes[1]) / np.sqrt(squares[0] / 38)
        assert float(row["effect"]) == pytest.approx(expected, rel=0.02)
        assert int(row["cluster"]) == labels[0]
    page = Page(Path("o/report.html"))
    assert "truth: 1\n" in page.text and "16 (100%)" in page.texts
    assert "site*: <b>=A</b>" in page.texts and all(tag != "b" for tag, _ in page.elements)

    assert run("predict o scans --participants p.tsv --out p.csv") == 0
    assert rows("p.csv") == rows("o/labels.csv")
    save_participants("other.tsv", ["C", *SITES[1:]])
    for flags, message in (("", "--participants"), ("--participants other.tsv", "'C'")):
        capsys.readouterr()
        assert run(f"predict o scans {flags}") == 1
        assert message in capsys.readouterr().err


def test_sites_that_are_numbers_are_categories_and_a_rare_one_survives_subsampling(capsys):
    sites = np.r_[9, 7, np.arange(38) % 3]
    save_scans("scans", X + 30 * (sites == 1).reshape(-1, 1, 1, 1).astype("f4"))
    save_participants("p.tsv", sites)
    assert run("fit scans -k 2 --participants p.tsv --covariates site --stability 2 --out o") == 0
    shown = capsys.readouterr()
    assert "Took site as 5 categories" in shown.err and "Stability: 1/2" in shown.out
    assert clustering_error(Y[2:], clusters("o/labels.csv")[2:]) == 0


def test_a_region_names_the_cluster_that_stands_out_there():
    y = np.arange(90) % 3
    x = np.random.default_rng(1).normal(size=(90, 8, 2, 8))
    x[y == 1, 1, 0, 1] += 12
    x[y == 1, 2, 1, 2] += 9  # It touches the first at a corner.
    x[y == 2, 6, 1, 5] -= 8
    np.save("x.npy", x)
    assert run("fit x.npy -k 3 --out o") == 0
    labels, support = np.array(clusters("o/labels.csv")), torchdeem.load("o/model.pt").support_
    pieces, count = scipy.ndimage.label(support, np.ones((3, 3, 3)))
    regions = rows("o/regions.csv")
    assert len(regions) == count
    for row, peak, truth in zip(regions, [(1, 0, 1), (6, 1, 5)], (1, 2), strict=False):
        values = x[(slice(None), *peak)]
        sd = np.sqrt(sum(values[y == k].var(ddof=1) for k in range(3)) / 3)
        effect = (values[y == truth].mean() - values[y != truth].mean()) / sd
        assert float(row["effect"]) == pytest.approx(effect, abs=1e-3)
        assert row["peak"] == " ".join(map(str, peak)) and int(row["cluster"]) == labels[truth]
        assert int(row["size"]) == (pieces == pieces[peak]).sum()


def test_one_cluster_has_no_regions():
    np.save("x.npy", X)
    assert run("fit x.npy -k 1 --stability 2 --out o") == 0
    assert Path("o/regions.csv").read_text() == "region,size,peak,cluster,effect,stability\n"


@pytest.mark.parametrize("flags", ["", "--shape 120"])
def test_predict_turns_scans_to_the_grid_and_names_another_affine(flags, capsys):
    save_scans("scans", X, kind=nibabel.Spm2AnalyzeImage, suffix=".img")
    save_scans("turned", X, turn=TURN)
    save_scans("moved", X[:2], AFFINE + np.outer([5, 0, 0, 0], [0, 0, 0, 1]))
    assert run(f"fit scans -k 2 --out o {flags}") == 0
    assert run(f"predict o turned --out p.csv {flags}") == 0
    assert clusters("p.csv") == clusters("o/labels.csv") and not capsys.readouterr().err
    assert run(f"predict o moved {flags}") == 0
    assert re.search(r"the model: it is \[0 -2 0 35; .*not \[0 -2 0 30;", capsys.readouterr().err)
    save_scans("cropped", X[:2, 1:])
    assert run(f"predict o cropped {flags}") == 1
    assert flags or "Resample them" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["x.h5", "x.npz"])
def test_arrays_that_are_read_on_demand(name):
    x = X.reshape(40, -1)
    scipy.sparse.save_npz("x.npz", scipy.sparse.csc_array(x))
    with h5py.File("x.h5", "w") as file:
        stored = np.where(np.eye(40, 120, dtype=bool), np.float32(-9999), x)
        file.create_dataset("x", data=stored, compression="gzip").attrs["_FillValue"] = -9999
    assert run(f"fit {name} -k 2 --shape 6,5,4 --missing impute --out o") == 0
    assert clustering_error(Y, clusters("o/labels.csv")) == 0


def test_a_version_1_model_gets_the_first_page_of_a_stack():
    saved = ROOT / "tests/saved/version1_deem.pt"
    model = torchdeem.load(saved)
    x = model.means_.numpy().astype("f4")
    Path("stacks").mkdir()
    for index, mean in enumerate(x):
        pages = [mean.reshape(len(mean), -1), x[index - 1].reshape(len(mean), -1)]
        tifffile.imwrite(f"stacks/{index}.tif", np.stack(pages), photometric="minisblack")
    shape = ",".join(map(str, x.shape[1:]))
    assert main(["predict", str(saved), "stacks", "--shape", shape, "--out", "p.csv"]) == 0
    assert clusters("p.csv") == model.predict(x).tolist()


def test_the_number_of_clusters_may_be_left_open(capsys):
    x, y = blobs(240, (12,), k=4, gap=8)
    np.save("x.npy", x)
    assert run("fit x.npy -k auto --stability 1 --out o") == 0
    assert clustering_error(y, clusters("o/labels.csv")) == 0
    assert "4 clusters" in capsys.readouterr().out
    assert {row["stability"] for row in rows("o/labels.csv")} == {"1.000"}
    assert "the result was 4" in Page(Path("o/report.html")).text
    assert run("predict o x.npy --out again.csv") == 0
    assert clusters("again.csv") == clusters("o/labels.csv")
    model = torchdeem.load("o/model.pt")
    found = stability(model, x, n_resamples=1, random_state=0)
    assert found.per_cluster.tolist() == [1] * 4 and model.n_clusters == "auto"


def test_a_table_as_people_type_it(capsys):
    save_scans("scans", X)
    ids = [f"sub-{index:02}" for index in range(40)]
    table = pd.DataFrame({"participant_id": ids, "sex": ["M", "F", "male", "f"] * 10})
    table.assign(age=[-999, *range(41, 80)]).to_csv("p.csv", index=False)
    assert run("fit scans -k 2 --participants p.csv --covariates sex --stability 1 --out o") == 0
    assert "The age of sub-00 is -999" in capsys.readouterr().err
    assert torchdeem.load("o/model.pt").covariate_names_ == ["sex=M"]
    labels = pd.read_csv("o/labels.csv")
    assert [*labels] == ["id", "cluster", "probability", "stability", "participant_id"]
    assert labels["participant_id"].tolist() == ids
    table.assign(sex=["Male", "Female"] * 20).to_csv("new.csv", index=False)
    assert run("predict o scans --participants new.csv --out again.csv") == 0
    assert pd.read_csv("again.csv").equals(labels.drop(columns="stability"))
