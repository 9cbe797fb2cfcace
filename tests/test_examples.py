import re
from pathlib import Path

import numpy as np
import pytest
from launch import run
from matplotlib import pyplot
from PIL import Image

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in p.read_text("utf-8")
]


def errors(output):
    return [float(found) for found in re.findall(r"error ([\d.]+)%", output)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    pyplot.close("all")
    assert names["model"].weights_.sum() == pytest.approx(1, abs=1e-5)


def test_the_manuals_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_pseudo_labels():
    found = errors(run(EXAMPLES / "pseudo_labels.py", "--epochs=2"))
    assert len(found) == 2 and found[-1] < 30


def test_volumes(tmp_path):
    assert errors(run(EXAMPLES / "volumes.py", "--side=12", cwd=tmp_path))[0] < 3
    assert (tmp_path / "voxels.png").stat().st_size > 1000


def test_many_processes():
    assert errors(run(EXAMPLES / "many_processes.py", "--rows=4000", ranks=2)) == [0, 0]


def test_picture_folder(tmp_path):
    pytest.importorskip("transformers")
    rng = np.random.default_rng(0)
    for i in range(4):
        stripes = np.indices((64, 64))[0] // (4 + i) % 2 * 255
        Image.fromarray(stripes.astype(np.uint8)).save(tmp_path / f"a{i}.png")
        Image.fromarray(rng.integers(0, 255, (64, 80, 3), np.uint8)).save(tmp_path / f"b{i}.jpg")
    lines = run(EXAMPLES / "picture_folder.py", tmp_path).splitlines()[-8:]
    assert "".join(line[0] for line in lines) in ("00001111", "11110000")


def test_benchmarks_make_their_tables(tmp_path):
    rng, y = np.random.default_rng(0), np.arange(60) % 2
    np.savez(tmp_path / "toy.npz", X=rng.normal(size=(60, 4, 3)) + 5 * y[:, None, None], y=y)
    options = "--replicates=1", f"--data={tmp_path}", "--only", "default", "real"
    output = run(EXAMPLES / "benchmarks" / "accuracy.py", *options)
    assert "| M7 |" in output and "| toy | 60 x 4 x 3 | 2 | 0.0 |" in output
    assert "paper, M5" in run(EXAMPLES / "benchmarks" / "speed.py", "--only", "counts")
