"""report.html is self-contained, complete, and treats the user's text as text."""

import base64
import sys
import warnings
from html.parser import HTMLParser

import numpy as np
import pytest

import torchdeem
from torchdeem import plot
from torchdeem._cli.main import main

pytestmark = pytest.mark.filterwarnings("default::torchdeem.FitWarning")

MARKUP = "<script>alert(1)</script>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(path.read_text("utf-8"))
        self.text = "\n".join(self.texts)
        self.figures = [attrs["alt"] for tag, attrs in self.elements if tag == "img"]

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def report(tmp_path):
    """Fit a table with clusters of 30 and 10 samples, and return the page."""
    x = np.random.default_rng(0).normal(size=(40, 6))
    x[30:, :2] += 10
    lines = [",".join([f"{MARKUP}s{i}", *map(str, row)]) for i, row in enumerate(x)]
    data = tmp_path / "a&amp;b.csv"
    data.write_text("<b>Title</b>\n" + "\n".join(lines))

    def fit(k="2"):
        flags = ["-k", k, "--shape", "2,3", "--method", "paper", "--out", str(tmp_path)]
        assert main(["fit", str(data), *flags]) == 0
        return Page(tmp_path / "report.html")

    return fit


def test_the_page_is_complete_and_inert(report, tmp_path):
    page = report()
    assert page.figures == [
        *("Samples", "Means", "Differences", "Discriminant", "Support", "Covariances"),
        "Search by BIC",
    ]
    for tag, attrs in page.elements:
        assert tag not in ("script", "link", "b") and "href" not in attrs
        if "src" in attrs:
            png = base64.b64decode(attrs["src"].removeprefix("data:image/png;base64,"))
            assert png.startswith(b"\x89PNG")
    assert "30\n75.0%" in page.text and "10\n25.0%" in page.text
    assert torchdeem.load(tmp_path / "model.pt").summary() in page.text
    assert MARKUP in page.text and "<b>Title</b>" in page.text and "a&amp;b.csv" in page.text


def test_one_cluster_and_a_failing_figure(report, monkeypatch):
    monkeypatch.setattr(plot, "covariances", lambda model: 1 / 0)
    page = report(k="1")
    assert page.figures == ["Means", "Search by BIC"]
    assert "'Covariances' could not be drawn" in page.text


def test_warnings_and_the_missing_extra_are_shown(report, monkeypatch, capsys):
    original = torchdeem.DEEM.fit

    def fit_and_warn(model, x):
        warnings.warn("A cluster is small.", torchdeem.FitWarning, stacklevel=1)
        return original(model, x)

    monkeypatch.setattr(torchdeem.DEEM, "fit", fit_and_warn)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    page = report()
    assert page.figures == [] and "30\n75.0%" in page.text
    for shown in (page.text, capsys.readouterr().err):
        assert "A cluster is small." in shown and "pip install matplotlib" in shown
