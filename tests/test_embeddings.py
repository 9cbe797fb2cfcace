"""Vectors with many fine topics: what makes their fit steady, and the work that it is spared."""

import pytest
import torch
from device_check import GPU, fake_gpu
from oracle import far_apart
from sklearn.metrics import adjusted_rand_score
from torch.nn.functional import normalize

from torchdeem import DEEM
from torchdeem._data import sampling, source, transfer
from torchdeem.datasets import simulate
from torchdeem.metrics import clustering_error


def texts(topics, n=960, p=128):
    """Unit vectors of topics that overlap, each with clumps of about twelve rows."""
    generator = torch.Generator().manual_seed(0)
    clumps = torch.arange(n) % (n // 12)
    y = clumps % topics
    centres, subjects, X = (torch.randn(m, p, generator=generator) for m in (topics, n // 12, n))
    vagueness = 0.2 + 1.3 * torch.rand(n, 1, generator=generator)
    return normalize(0.5 * centres[y] + 0.6 * subjects[clumps] + vagueness * X), y


def calls(monkeypatch, owner, name):
    """The arguments of each later call."""
    seen, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: seen.append(given) or function(*given))
    return seen


def test_auto_counts_the_topics():
    X, y = texts(16)
    assert adjusted_rand_score(y, DEEM("auto", random_state=0).fit_predict(X)) > 0.9


def test_dead_units_leave_the_fit_independent_of_the_seed():
    X = texts(4)[0]
    X[:, :3] *= 1e-6
    first, second = (DEEM(4, random_state=seed).fit(X) for seed in range(2))
    assert torch.equal(first.coef_, second.coef_)


def test_data_on_the_device_is_centred_once_for_all_iterations(monkeypatch):
    monkeypatch.setattr(sampling, "_ROWS", 300)
    monkeypatch.setattr(transfer, "_HOST_COPY", 0)
    X, centred = (
        far_apart([200] * 14, (16,), gap=25)[0],
        calls(monkeypatch, source.Source, "_present"),
    )

    def passes(device, iterations):
        centred.clear()
        with fake_gpu(counting=False):
            DEEM(14, max_iter=iterations, tol=0, random_state=0).fit(X.to(device))
        return len(centred)

    assert passes(GPU, 1) == passes(GPU, 3) and passes("cpu", 1) < passes("cpu", 3)


def test_clusters_far_apart_get_the_means_of_all_their_rows(monkeypatch):
    monkeypatch.setattr(sampling, "_ROWS", 300)
    X = far_apart([200] * 14, (16,), gap=25)[0]
    model = DEEM(14, random_state=0).fit(X)
    means = torch.stack([X[model.labels_ == j].mean(0) for j in range(14)])
    assert torch.allclose(model.means_, means, atol=1e-3)


@pytest.mark.parametrize(("name", "operations", "waits"), [("M1", 4300, 60), ("texts", 9800, 140)])
def test_a_whole_fit_has_a_budget_on_the_device(name, operations, waits):
    if name == "texts":
        X, y = texts(4)
    else:
        X, y = (data := simulate(name, random_state=0)).X, data.y
    with fake_gpu() as counts:
        labels = DEEM(int(y.max()) + 1, random_state=0).fit(X.to(GPU)).labels_.cpu()
    assert clustering_error(y, labels) < 0.3
    assert counts.ops.total() <= operations and counts.syncs.total() <= waits
