import copy
import pickle

import pytest
import torch
from oracle import blobs, correlated
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from torch import nn

from torchdeem import DEEM, TensorGMM
from torchdeem._algebra import impute
from torchdeem.metrics import clustering_error


class Head(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, X):
        outputs = self.model(X), self.model.score_samples(X)
        return (*outputs, self.model.transform(X)) if hasattr(self.model, "coef_") else outputs


def test_outputs_are_differentiable_and_change_no_state(make):
    X, _ = correlated((3, 2), gap=0.8)
    model = make(3).fit(X)
    before = copy.deepcopy(model.state_dict())
    assert torch.autograd.gradcheck(Head(model), X[:3].clone().requires_grad_())
    torch.testing.assert_close(torch.vmap(model)(X[:, None])[:, 0], model(X))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_compiles_and_exports_with_any_batch_size(make):
    X, _ = blobs(gap=3)
    head = Head(make(2).fit(X))
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(head, fullgraph=True, backend="eager")(X), head(X))
    exported = torch.export.export(head, (X,), dynamic_shapes=({0: torch.export.Dim("n")},))
    torch.testing.assert_close(exported.module()(X[:7]), head(X[:7]))


def test_imputation_compiles(monkeypatch):
    monkeypatch.setattr(impute, "_STEPS", 1)  # Tracing all the steps would only take longer.
    X, _ = blobs(gap=3)
    model = DEEM(missing="impute", random_state=0).fit(X)
    X[::3, 1, 2] = torch.nan
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(model, fullgraph=True, backend="eager")(X), model(X))


def test_autocast_and_a_half_parent_cost_no_precision(make):
    X, _ = blobs(gap=3)
    head = Head(make(2).fit(X))
    expected = head(X)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(head(X), expected, rtol=0, atol=0)
    torch.testing.assert_close(head.half()(X), expected, rtol=0, atol=0)
    assert head(X.half())[0].dtype == head.model.to_trainable().half()(X).dtype == torch.float32
    assert head.double().model.means_.dtype == torch.float64


def test_fit_on_a_networks_output_keeps_no_graph_and_passes_gradients(make):
    torch.manual_seed(0)
    network, X = nn.Linear(4, 3), blobs()[0]
    with torch.inference_mode():
        model = make(2).fit(network(X))
    model.fit(network(X))
    assert not any(b.requires_grad or b.is_inference() for b in (*model.buffers(), model.labels_))
    model.score_samples(network(X)).sum().backward()
    assert network.weight.grad.abs().sum() > 0


def test_copies_predict_alike(make):
    X, _ = blobs()
    model = make(2).fit(X)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(X), model(X)) and torch.equal(twin.labels_, model.labels_)


def test_trainable_starts_at_the_fit_and_learns(make):
    X, y = correlated((4, 3), gap=0.7)
    model = make(3).fit(X)
    trainable = model.to_trainable()
    torch.testing.assert_close(trainable(X), model(X))
    torch.testing.assert_close(trainable.distribution().log_prob(X), model.score_samples(X))
    optimiser, losses = torch.optim.Adam(trainable.parameters(), 0.05), []
    for _ in range(30):
        optimiser.zero_grad()
        losses.append(nn.functional.nll_loss(trainable(X), y.roll(1)))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 2 and all(p.grad.any() for p in trainable.parameters())
    torch.testing.assert_close(trainable.distribution().log_prob(X), trainable.score_samples(X))


@pytest.mark.parametrize("heavy", [False, True])
def test_warm_start_keeps_cluster_numbers(make, heavy):
    X, _ = blobs(200, k=4)
    model = make(4, warm_start=True).fit(X)
    first, generator = model.labels_, torch.Generator().manual_seed(0)
    for epoch in range(1, 4):
        X = X + 0.1 + 0.1 * torch.randn(X.shape, generator=generator) ** (3 if heavy else 1)
        model.set_params(random_state=epoch).fit(X)
        assert (model.labels_ == first).float().mean() > 0.98
    assert any(row["start"] == "previous fit" for row in model.candidates_)
    with pytest.raises(ValueError, match="warm_start=False"):
        model.fit(X[:, :3])


def test_warm_start_goes_on_where_the_last_fit_stopped():
    X, y = correlated((4, 3), gap=0.5)
    options = {"method": "paper", "penalty": 0.2, "init": y, "tol": 0}
    twice = DEEM(3, max_iter=2, warm_start=True, **options).fit(X).fit(X)
    torch.testing.assert_close(twice.means_, DEEM(3, max_iter=4, **options).fit(X).means_)


def test_works_in_scikit_learn_pipelines(make):
    X, y = blobs(300, (5,))
    pipeline = make_pipeline(StandardScaler(), clone(make(2)))
    assert clustering_error(y, pipeline.fit_predict(X.numpy())) == 0
    assert clustering_error(y, pipeline.predict(X.numpy())) == 0
    assert GridSearchCV(make(), {"n_clusters": [1, 2]}, cv=2).fit(X.numpy()).best_params_ == {
        "n_clusters": 2
    }


BY_DESIGN = {
    "check_no_attributes_set_in_init": "nn.Module sets `training`",
    "check_sample_weight_equivalence_on_dense_data": "its singular covariance magnifies rounding",
    "check_sample_weight_equivalence_on_sparse_data": "as on dense data",
    "check_estimator_sparse_array": "it takes whatever has predict_proba for a classifier",
    "check_estimator_sparse_matrix": "as for a sparse array",
    "check_clustering": "labels_ is a tensor",
}


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [DEEM(random_state=0), TensorGMM(random_state=0)], expected_failed_checks=lambda _: BY_DESIGN
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
