import numpy as np
import pytest
import torch
from oracle import flat, kron

from torchdeem.datasets import load_indian_pines, simulate
from torchdeem.metrics import clustering_error


@pytest.mark.parametrize(
    ("name", "printed"), [("M1", 16.81), ("M3", 17.27), ("M4", 22.31), ("M5", 8.47)]
)
def test_optimal_rule_has_the_papers_error(name, printed):
    data = simulate(name, n_per_cluster=3000, random_state=0)
    assert 100 * clustering_error(data.y, data.optimal_labels()) == pytest.approx(printed, abs=1.2)


@pytest.mark.parametrize("name", ["M2", "M6"])
def test_shuffled_parameters_describe_the_data(name):
    data = simulate(name, n_per_cluster=2000, random_state=1, dtype=torch.float64)
    sigma = kron(data.covariances)
    np.testing.assert_allclose(flat(data.coef) @ sigma, flat(data.means), atol=1e-10)
    residuals = flat(data.X - data.means[data.y])
    assert np.abs(np.cov(residuals.T) - sigma).max() < 0.1 * sigma.max()


def test_slices_are_shuffled_unless_asked_not_to():
    corner = simulate("M7", shuffle=False, n_per_cluster=1, random_state=0).support
    assert corner[:6, 0, 0].all() and corner.sum() == 6
    assert not simulate("M7", n_per_cluster=1, random_state=0).support[:6, 0, 0].any()
    with pytest.raises(ValueError, match="M1, M2"):
        simulate("M8")


def test_patches_surround_their_pixels():
    scene = load_indian_pines()
    assert scene.X.shape == (10249, 3, 3, 200) and scene.y.unique().tolist() == list(range(16))
    assert scene.mask[0, :2].all() and torch.equal(scene.X[0, 1, 2], scene.X[1, 1, 1])


def test_error_is_taken_under_the_best_matching():
    assert clustering_error(["a", "a", "b", "c"], torch.tensor([5, 5, 0, 1])) == 0
    assert clustering_error([0, 0, 0, 1], [0, 1, 2, 3]) == 0.5
    with pytest.raises(ValueError, match="one label for each"):
        clustering_error([0, 1], [0])


def test_a_simulation_ignores_the_default_device():
    with torch.device("meta"):
        X = simulate("M2", random_state=0).X
    assert torch.equal(X, simulate("M2", random_state=0).X)
