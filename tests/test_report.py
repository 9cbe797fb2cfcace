"""report.html: its verdict and what that lets it show, and that the user's text stays text."""

import base64
import sys
import warnings
from html.parser import HTMLParser
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from test_cli import QUICK, clusters, rows, run

import torchdeem
from torchdeem import plot
from torchdeem._cli import figures, fit, gallery, results
from torchdeem._readers.axes import Axis
from torchdeem._readers.header import Header
from torchdeem.metrics import clustering_error

pytestmark = pytest.mark.filterwarnings("default::torchdeem.FitWarning")

MARKUP = "<script>alert(1)</script>"
NOISE = np.random.default_rng(0).normal(size=(60, 6, 5))
Y = (np.arange(60) % 3 == 0).astype(int)
PLANTED = np.zeros((6, 5), bool)
PLANTED[1:3, 2:4] = True
X = NOISE + 8 * Y[:, None, None] * PLANTED


class Page(HTMLParser):
    def __init__(self, path="o/report.html"):
        super().__init__()
        self.elements, self.texts, self.headings = [], [], []
        self.feed(Path(path).read_text("utf-8"))
        self.text = "\n".join(self.texts)
        self.figures = [attrs["alt"] for tag, attrs in self.elements if tag == "img"]
        self.style = next(attrs["class"] for tag, attrs in self.elements if tag == "section")

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)
        if data.strip() and self.elements[-1][0] == "h2":
            self.headings.append(data)


@pytest.fixture(autouse=True)
def seen(tmp_path, monkeypatch):
    """Run in an empty folder. Figures are listed but not drawn, and each run's results are kept."""
    kept = []

    def listed(found):
        kept.append(found)
        return [figures.Picture(*each[:2], b"", 1, b"") for each in gallery.gallery(found)], []

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fit, "draw_figures", listed)
    yield kept
    pyplot.close("all")


@pytest.fixture
def drawing(seen, monkeypatch):
    monkeypatch.setattr(fit, "draw_figures", figures.draw_figures)


def report(x, flags, tested=True):
    np.save("x.npy", x)
    assert run(f"fit x.npy {flags} --out o", tested) == 0
    return Page()


def test_the_page_is_complete_and_inert(drawing, capsys):
    lines = [",".join([f"{MARKUP}s{i}", *map(str, row.ravel())]) for i, row in enumerate(X)]
    Path("a&amp;b.csv").write_text("<b>Title</b>\n" + "\n".join(lines))
    assert run(f"fit a&amp;b.csv -k 2 --shape 6,5 {QUICK} --out o", tested=True) == 0
    page, out = Page(), capsys.readouterr().out
    assert page.headings[0].startswith("The 2 clusters are distinct (p")
    assert page.style == "verdict positive" and f"Verdict: {page.headings[0]}" in out
    assert "Testing: 1/3" in out and page.figures[:3] == ["Held-out scores", "Regions", "Means"]
    assert "could not be drawn" not in page.text
    for tag, attrs in page.elements:
        assert tag not in ("script", "link", "b") and "href" not in attrs
        if "src" in attrs:
            png = base64.b64decode(attrs["src"].removeprefix("data:image/png;base64,"))
            assert png.startswith(b"\x89PNG")
    pdfs = [path.read_bytes() for path in Path("o").glob("figure_*.pdf")]
    assert len(pdfs) == len(page.figures) + 3  # The effects, support and lone BIC add nothing.
    assert all(pdf.startswith(b"%PDF") and b"/Type3" not in pdf for pdf in pdfs)
    assert "40\n66.7%" in page.text and "20\n33.3%" in page.text
    assert torchdeem.load("o/model.pt").summary() in page.text
    assert MARKUP in page.text and "<b>Title</b>" in page.text and "a&amp;b.csv" in page.text
    assert "doi:10.1080/01621459.2021.1904959" in page.text


def test_the_extent_of_a_difference_is_found_under_a_dense_rule(seen):
    affine = np.diag([2.0, 3, 4, 1])
    volumes = np.stack([X, NOISE[::-1]], -1)
    nibabel.Nifti1Image(np.moveaxis(volumes, 0, -1), affine).to_filename("x.nii")
    assert run("fit x.nii -k 2 --method paper --penalty 0 --out o", tested=True) == 0
    (everything,), (first, *_) = rows("o/regions.csv"), rows("o/differences.csv")
    assert list(first) == list(everything) and everything["size"] == "60"
    assert int(first["size"]) <= 6  # Four, and any false discovery that touches them.
    numbers, effects = (nibabel.load(f"o/{name}.nii.gz") for name in ("differences", "effects"))
    inside = numbers.get_fdata() == 1
    assert inside[PLANTED, 0].all() and inside.sum() == int(first["size"])
    np.testing.assert_array_equal(effects.affine, affine)
    own = effects.get_fdata()[..., 0, clusters("o/labels.csv")[0]]
    np.testing.assert_allclose(own, 8 * PLANTED, rtol=0.25, atol=0.8)
    assert float(first["effect"]) == pytest.approx(own.max(), abs=1e-3)
    assert "differences.csv lists" in Page().text

    drawn = {title: draw for title, _, draw in gallery.gallery(seen[0])}
    for title in ("Regions", "Means"):
        planes = [(ax.get_xlabel(), ax.get_ylabel()) for ax in drawn[title]().axes[:3]]
        assert planes == [("y", "z"), ("x", "z"), ("x", "y")]
    bars = drawn["Held-out scores"]().axes[0].patches
    assert sum(bar.get_height() for bar in bars) == 60
    assert min(bar.get_x() for bar in bars) == pytest.approx(seen[0].test.held_out_scores.min())


def test_a_split_of_correlated_noise_is_no_finding():
    x = NOISE + 3 * np.random.default_rng(1).normal(size=(60, 1, 1))
    page = report(x, "-k 2 --init graph --stability 1")
    assert page.headings[0].startswith("No evidence that the 2 clusters are real (p")
    assert page.style == "verdict negative" and "Stability is no test" in page.text
    assert page.figures == ["Held-out scores", "Means", "Covariances"]
    assert not {"Region", "Mean probability", "Where the clusters differ"} & {*page.texts}
    assert rows("o/regions.csv") and not rows("o/differences.csv")


def test_a_continuum_is_neither_distinct_nor_normal():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 6, 5)) + 3 * rng.uniform(-1, 1, (300, 1, 1)) * PLANTED
    page = report(x, "-k 2")
    assert page.headings[0].startswith("Not one normal cloud (p")
    assert page.style == "verdict overlapping" and "arbitrary split" not in page.text
    assert not {"Region", "Surest members"} & {*page.texts} and not rows("o/differences.csv")


def test_connectomes_get_edges_and_arrays_get_maps(capsys):
    x = NOISE[:, :5] + NOISE[:, :5].swapaxes(1, 2)
    x[Y == 1, [[0], [3], [1], [4]], [[3], [0], [4], [1]]] += [[16], [16], [12], [12]]
    page = report(x, "-k 2")
    edges, effects = rows("o/edges.csv"), np.load("o/effects.npy")
    assert [(edge["row"], edge["column"]) for edge in edges[:2]] == [("0", "3"), ("1", "4")]
    assert np.triu(np.load("o/differences.npy")).astype(bool).sum() == len(edges)
    assert effects[int(edges[0]["cluster"]), 3, 0] == pytest.approx(float(edges[0]["effect"]), 1e-3)
    assert "Row" in page.texts and "Region" not in page.texts and "Regions" not in page.figures
    report(X, f"-k 2 {QUICK}")
    assert "edges.csv is from an earlier run" in capsys.readouterr().err


def test_a_cluster_too_many_is_named():
    x, far = np.random.default_rng(0).normal(size=(150, 4)), np.arange(150) < 50
    x[far, 0] += 30
    x[~far, 1] *= 4
    page = report(x, f"-k 3 {QUICK}")
    a, b = sorted({*clusters("o/labels.csv")[50:]})
    assert page.headings[0].startswith("Not all of the 3 clusters are distinct")
    assert f"tell {a} from {b}. They do tell 2 of the 3 pairs" in page.text
    assert {"Not distinct from", "Surest members"} <= {*page.texts}
    assert "Samples" in page.figures and "Effects" not in page.figures


def test_too_few_samples_get_no_verdict():
    page = report(X[:18], f"-k 2 {QUICK}")
    assert page.headings[0].startswith("Too few samples") and "at least 24" in page.text
    assert "Region" not in page.texts and "Held-out scores" not in page.figures


def test_without_the_test_the_page_says_so_and_older_results_are_named(capsys):
    report(X, f"-k 2 {QUICK}")
    released = {name: Path("o", name).read_text() for name in ("labels.csv", "regions.csv")}
    page = report(X, f"-k 2 {QUICK}", tested=False)
    assert page.headings[0].startswith("Not tested") and "because of --no-test" in page.text
    assert "What the rule uses (not tested)" in page.headings and "was not tested" in page.text
    assert "Held-out scores" not in page.figures
    assert released == {name: Path("o", name).read_text() for name in released}
    assert "differences.csv is from an earlier run" in capsys.readouterr().err


def test_a_failing_test_does_not_cost_the_fit(monkeypatch):
    monkeypatch.setattr(results, "_significance", lambda *args, **given: 1 / 0)
    page = report(X, f"-k 2 {QUICK}")
    assert page.headings[0].startswith("Not tested") and "The test failed" in page.text
    assert clustering_error(Y, clusters("o/labels.csv")) == 0


def test_results_among_the_samples_are_not_read_as_samples(capsys):
    Path("a").mkdir()
    for index, sample in enumerate(X[:30]):
        np.savetxt(f"a/{index}.csv", sample, delimiter=",")
    for tested in (True, False):
        assert run(f"fit a -k 2 {QUICK} --out a/o", tested) == 0
        assert "Read 30 samples" in capsys.readouterr().out


def test_an_embedding_has_no_regions_and_no_column_is_empty():
    page = report(X.reshape(60, 30), "-k 2 --init graph")
    assert "Where the clusters differ" in page.headings and "region" not in page.text.lower()
    assert not {"BIC", "Not distinct from", "cohesion", "labels kept"} & {*page.texts}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (QUICK, "by that algorithm as published"),
        ("--penalty 0.5", "a sparse EM"),
        ("--init graph", "nearest-neighbour graph"),
        ("--init scan", "a hyperplane with few samples near it"),
    ],
)
def test_the_methods_name_the_search_that_gave_the_answer(flags, words):
    page = report(X, f"-k 2 {flags}", tested=False)
    (methods,) = (text for text in page.texts if text.startswith("We clustered 60 samples"))
    assert words in methods and ("not by the EM" in methods) == flags.startswith("--init")


def test_the_methods_give_the_range_the_curves_and_the_tests():
    age = np.linspace(20, 80, 60)
    pd.DataFrame({"participant_id": range(60), "age": age}).to_csv("p.csv", index=False)
    x = X + ((age - 50) / 15)[:, None, None] ** 2
    page = report(x, "-k 2..4 --penalty 0.5 --participants p.csv --covariates age")
    (methods,) = (text for text in page.texts if text.startswith("We clustered"))
    for words in ("among 2 to 4 by BIC", "knots for age", "Hartigan's dip", "HC2", "3-fold"):
        assert words in methods


@pytest.mark.parametrize(
    "doubt", ["could not resolve 2 clusters", "these 2 are an arbitrary split"]
)
@pytest.mark.parametrize("distinct", [True, False])
def test_a_verdict_overrules_the_fits_doubt_only_where_it_differs(doubt, distinct, monkeypatch):
    original = torchdeem.DEEM.fit

    def fit_and_warn(model, x, **arguments):
        warnings.warn(doubt, torchdeem.FitWarning, stacklevel=1)
        return original(model, x, **arguments)

    monkeypatch.setattr(torchdeem.DEEM, "fit", fit_and_warn)
    page = report(X if distinct else NOISE, f"-k 2 {QUICK}")
    assert (page.style == "verdict positive") == distinct == (doubt not in page.text)


def test_an_alternative_names_its_column_and_can_be_fitted_as_the_page_says():
    levels = np.linspace(0.3, 1.7, 60)[np.arange(60) * 7 % 60, None, None]  # of each one's noise
    x, scanner = levels * NOISE + 12 * Y[:, None, None] * PLANTED, np.arange(60) // 30
    x[scanner == 1, 4:] += 6
    table = {"participant_id": range(60), "scanner": scanner, "lesion": Y}
    pd.DataFrame(table).to_csv("p.csv", index=False)
    page = report(x, "-k 2 --participants p.csv", tested=False)
    first, other = clusters("o/labels.csv"), clusters("o/alternative_1.csv")
    name = "scanner" if clustering_error(Y, first) == 0 else "lesion"
    assert clustering_error(table[name], other) == 0
    flags = "-k 2 --init o/alternative_1.csv"
    assert f"{name} (strength 1.00, p < 0.001)\n{flags}" in page.text
    assert run(f"fit x.npy {flags} --out again") == 0
    assert clusters("again/labels.csv") == other


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"id": range(60), "group": Y}, "has no column 'cluster'"),
        ({"id": range(60), "cluster": np.arange(60) % 3}, "Pass -k 3"),
        ({"id": range(60), "cluster": [-1, *Y[1:]]}, "gives no cluster for 0"),
        ({"id": range(59), "cluster": Y[:59]}, "59"),
    ],
)
def test_a_file_of_starting_clusters_is_checked(table, message, capsys):
    np.save("x.npy", X)
    pd.DataFrame(table).to_csv("start.csv", index=False)
    assert run("fit x.npy -k 2 --init start.csv --out o") == 1
    assert message in capsys.readouterr().err


def test_axes_take_the_names_that_the_input_gives_them(seen):
    report(X, f"-k 2 {QUICK}", tested=False)
    samples, figure = seen[0].samples, plot.means(seen[0].model)
    object.__setattr__(samples, "header", Header((Axis("channel"), Axis("time"))))
    figures._name_axes(figure, samples)
    assert (figure.axes[0].get_ylabel(), figure.axes[0].get_xlabel()) == (
        "channel (index)",
        "time (index)",
    )


def test_one_cluster_and_a_failing_figure(drawing, monkeypatch):
    for name in ("covariances", "criterion"):
        monkeypatch.setattr(plot, name, lambda model: 1 / 0)
    page = report(X, f"-k 1 {QUICK}")
    assert page.headings[0] == "One cluster, as asked." and page.figures == ["Means"]
    assert "'Covariances' could not be drawn" in page.text


def test_warnings_and_the_missing_extra_are_shown(drawing, monkeypatch, capsys):
    original = torchdeem.DEEM.fit

    def fit_and_warn(model, x):
        warnings.warn("A cluster is small.", torchdeem.FitWarning, stacklevel=1)
        return original(model, x)

    monkeypatch.setattr(torchdeem.DEEM, "fit", fit_and_warn)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    page = report(X, f"-k 2 {QUICK}", tested=False)
    assert page.figures == [] and "40\n66.7%" in page.text
    for shown in (page.text, capsys.readouterr().err):
        assert "A cluster is small." in shown and "pip install matplotlib" in shown
