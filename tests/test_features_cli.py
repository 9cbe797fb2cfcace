"""Feature maps in the tests of a fit, and on the command line."""

import csv
import re

import numpy as np
import pytest
import torch
from PIL import Image
from test_features import NEW, X, Y, fit, waves

import torchdeem
from torchdeem import DEEM, metrics
from torchdeem._cli import fit as fit_command
from torchdeem._cli.main import main
from torchdeem.features import Pretrained, Scattering

pytestmark = pytest.mark.filterwarnings("default::torchdeem.FitWarning")


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, *more):
    return main([*command.split(), *more])


def clusters(path):
    with open(path, encoding="utf-8") as file:
        return np.array([int(row["cluster"]) for row in csv.DictReader(file)])


def test_each_fold_learns_its_map_without_the_rows_that_it_scores(monkeypatch):
    model, taught, learn = fit("scattering"), [], Scattering.fit
    monkeypatch.setattr(Scattering, "fit", lambda self, x: taught.append(x) or learn(self, x))
    test = metrics.significance(model, X, random_state=0)
    assert test.p_value < 0.01 and test.differs.shape == model.support_.shape
    seen = torch.stack([(X[:, None] == x).all(2).any(1) for x in taught])
    assert seen.shape == (3, 90) and (seen.sum(0) == 2).all()


def test_stability_and_replication_go_through_the_map():
    model = fit("auto")
    stability = metrics.stability(model, X, n_resamples=2, random_state=0)
    assert stability.overall == 1 and stability.per_entry.shape == model.support_.shape
    assert metrics.replication(model, waves(seed=5)[0], random_state=0).p_value < 0.01


def test_patients_differ_from_controls_in_their_features_alone():
    x = torch.cat([X, 0.73 * torch.randn(45, 64, generator=torch.Generator().manual_seed(0))])
    controls = torch.arange(135) >= 90
    model = DEEM(2, features="scattering", random_state=0).fit(x, reference=controls)
    assert metrics.significance(model, x, reference=controls, random_state=0).p_reference < 0.01


def test_the_report_names_the_map_and_shows_exemplars(tmp_path):
    np.save("x.npy", X.numpy())
    np.save("new.npy", NEW.numpy())
    assert run("fit x.npy -k 2 --features kernels --stability 2 --out out") == 0
    labels, page = clusters("out/labels.csv"), (tmp_path / "out/report.html").read_text("utf-8")
    assert metrics.clustering_error(Y, labels) == 0 and "random kernels pass a level" in page
    figures = {path.name for path in tmp_path.glob("out/figure_*")}
    assert figures == {"figure_exemplars.pdf", "figure_held_out_scores.pdf"}
    listed = re.findall(r"<td>(\d)</td><td>([\d, ]+)</td></tr>", page.split("Most typical")[1])
    assert [set(labels[[*map(int, rows.split(","))]]) for _, rows in listed[:2]] == [{0}, {1}]
    assert run("predict out new.npy --out new.csv") == 0
    assert clusters("new.csv").tolist() == torchdeem.load("out/model.pt").predict(NEW).tolist()


def test_pictures_of_any_sizes_are_encoded_once(encoder_folder, tmp_path, monkeypatch, capsys):
    rng, seen, forward = np.random.default_rng(0), [], Pretrained.forward
    monkeypatch.setattr(Pretrained, "forward", lambda m, x: seen.append(len(x)) or forward(m, x))
    monkeypatch.setattr(fit_command, "draw_figures", lambda results: ([], []))
    for folder, count in (("photos", 40), ("new", 4)):
        (tmp_path / folder).mkdir()
        for i in range(count):
            pixels = rng.integers(60, size=(*rng.integers(12, 50, 2), 3)) + 190 * np.eye(3)[i % 2]
            Image.fromarray(pixels.astype("u1")).save(f"{folder}/{i}.png")
    assert run("fit photos -k 2 --out out --features", str(encoder_folder)) == 0
    labels, said = clusters("out/labels.csv"), capsys.readouterr().out
    assert metrics.clustering_error(Y[:40], labels) == 0 and sum(seen) == 40
    assert "Encoding" in said and "the embedding of the encoder" in said
    assert run("predict out new --out new.csv") == 0
    assert clusters("new.csv").tolist() == labels[:4].tolist()


def test_an_unknown_map_is_explained(capsys):
    np.save("x.npy", X.numpy())
    assert run("fit x.npy -k 2 --features wavelets --out out") == 1
    assert "auto, normalize, scattering, kernels" in capsys.readouterr().err
