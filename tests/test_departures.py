"""Data that is only nearly tensor normal keeps its sparse rule."""

import numpy as np
import pytest
import torch
from device_check import GPU, fake_gpu

from torchdeem import DEEM
from torchdeem.datasets import simulate
from torchdeem.metrics import clustering_error

DEPARTURES = {
    "gain": lambda X, draw: X * (0.12 * draw(len(X), 1, 1, 1)).exp(),
    "tails": lambda X, draw: X / draw(7, len(X), 1, 1, 1).square().mean(0).sqrt(),
    "pattern": lambda X, draw: X + 0.5 * draw(len(X), 1, 1, 1) * draw(*X.shape[1:]),
    "skew": lambda X, draw: (X / (3.5 * X.std())).exp(),
    "units": lambda X, draw: X * (0.25 * draw(*X.shape[1:])).exp(),
}


@pytest.mark.parametrize("name", DEPARTURES)
def test_comes_close_to_the_optimal_rule_of_the_clean_data(name):
    excess, sizes = [], []
    for seed in range(3):
        data, generator = simulate("M3", separation=2, random_state=seed), torch.Generator()
        generator.manual_seed(seed)
        X = DEPARTURES[name](data.X, lambda *shape, g=generator: torch.randn(shape, generator=g))
        model = DEEM(3, random_state=0).fit(X)
        errors = [clustering_error(data.y, y) for y in (model.labels_, data.optimal_labels())]
        excess.append(errors[0] - errors[1])
        sizes.append(int(model.support_.sum()))
    assert np.median(excess) < 0.05 and np.median(sizes) < 40


def test_the_corrections_stay_on_the_device():
    X = simulate("M1", separation=3, random_state=0).X
    with fake_gpu(counting=False):
        model = DEEM(2, random_state=0).fit((X / 3).exp().to(GPU))
        assert model.coef_.device == GPU and model.support_.sum() < 40
