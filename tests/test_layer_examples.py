"""The example and the benchmark of the layers."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from oracle import far_apart

from torchdeem.metrics import clustering_error
from torchdeem.nn import BatchedDEEM

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_segment_tokens(tmp_path, monkeypatch, capsys):
    example = runpy.run_path(str(EXAMPLES / "segment_tokens.py"))
    picture = torch.rand(1, 3, 64, 64, generator=torch.Generator().manual_seed(0))
    picture[:, 0, :, 40:] += 1
    labels = BatchedDEEM(2)(example["patches"](picture)).labels
    assert torch.equal(labels.view(8, 8), (torch.arange(8) >= 5).long().expand(8, 8))
    monkeypatch.setattr(sys, "argv", ["", "--out", str(tmp_path / "segments.png")])
    example["main"]()
    assert "6 maps of 28 x 28" in capsys.readouterr().out
    assert pyplot.imread(tmp_path / "segments.png").std() > 0.1


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    return runpy.run_path(str(EXAMPLES / "benchmarks/layers.py"))


@pytest.mark.filterwarnings("ignore::torchdeem.FitWarning")  # The warm-up has very few rows.
def test_the_benchmark_compares_batches(benchmark, capsys):
    X, y = far_apart([30, 30], (4, 3))
    benchmark["compared"]("apart", X[None], [y], 2)
    name, *cells = capsys.readouterr().out.strip("| \n").split(" | ")
    assert name == "apart" and [cell.split()[0] for cell in cells[:4]] == ["0.0"] * 4


def test_the_benchmarks_stream_emerges_for_every_learner(benchmark):
    X, y = far_apart([150, 150], (8,), gap=20)
    batches = list(benchmark["emerging"](X, 0, steps=24))
    assert np.isin(batches[-1], X).all() and not np.isin(batches[0], X).any()
    for learn, label in benchmark["learners"](2, 8).values():
        for batch in batches:
            learn(batch)
        assert clustering_error(y, label(X)) == 0
