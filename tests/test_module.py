"""A fitted model as one module among others."""

import copy
import json
import pickle
from collections import OrderedDict
from functools import cache

import pytest
import torch
import torch.distributed.checkpoint as checkpoint
from oracle import blobs
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.optim.swa_utils import AveragedModel

import torchdeem
from torchdeem import DEEM
from torchdeem._estimators import wrappers

X, OTHER = blobs(200)[0], blobs(60, seed=1)[0]


class Scaled(DEEM):
    def __init__(self, gain=1.0):
        super().__init__(2, random_state=0)
        self.gain, self.head = gain, nn.Linear(2, 2)
        self.bias = nn.Parameter(torch.full((1,), gain))
        self.register_buffer("scale", torch.full((1,), gain))
        self.register_buffer("cache", torch.ones(1), persistent=False)


def test_a_subclass_keeps_what_it_owns_and_loads_it_again(tmp_path):
    model, fresh = Scaled(3.0).fit(X).partial_fit(X), Scaled()
    assert model.cache == 1 and "cache" not in model.state_dict()
    fresh.load_state_dict(model.state_dict())
    assert fresh.scale == fresh.bias == 3 and torch.equal(fresh.head.weight, model.head.weight)
    assert torch.equal(fresh(X), model(X))
    state = {name: value for name, value in model.state_dict().items() if name != "scale"}
    found = fresh.load_state_dict(state | {"stray": X}, strict=False)
    assert (found.missing_keys, found.unexpected_keys) == (["scale"], ["stray"])
    fresh = Scaled()
    fresh.load_state_dict(Scaled(2.0).state_dict())
    assert fresh.scale == 2 and not hasattr(fresh, "means_")
    model.save(tmp_path / "model.pt")
    assert torch.equal(torchdeem.load(tmp_path / "model.pt")(X), model(X))


def test_hooks_outlive_a_fit_and_see_a_state_dict_first():
    source, model, calls = DEEM(random_state=0).fit(X), DEEM(random_state=0), []

    def rename(module, state, *_):
        calls.append("load")
        state.update({name.removeprefix("old_"): state.pop(name) for name in list(state)})

    model.register_load_state_dict_pre_hook(rename)
    model.register_forward_hook(lambda *_: calls.append("forward"))
    model.fit(OTHER).load_state_dict({f"old_{k}": v for k, v in source.state_dict().items()})
    assert torch.equal(model(X), source(X)) and calls == ["load", "forward"]


def test_copying_into_a_state_dict_loses_nothing(make):
    model = make(2).fit(OTHER)
    average = copy.deepcopy(model)
    model.set_params(n_init=3).fit(X)
    for old, new in zip(average.state_dict().values(), model.state_dict().values(), strict=True):
        old.copy_(new)
    assert torch.equal(average(X), model(X))
    for twin in (copy.deepcopy(average), average):
        assert (twin.n_samples_seen_, twin.candidates_) == (200, model.candidates_)


def test_averaging_the_details_harms_nothing():
    model = DEEM(random_state=0).fit(X)
    summary, average = model.summary(), AveragedModel(model, use_buffers=True)
    average.update_parameters(model)
    average.update_parameters(model)
    torch.testing.assert_close(average(X), model(X))
    model.state_dict()["details"].sub_(1)
    assert model.summary() == summary
    DEEM().load_state_dict(model.state_dict())


@pytest.mark.parametrize("candidates", [1, 1500, 30000])
def test_details_keep_their_length_unless_they_are_vast(candidates):
    model, fresh = DEEM(random_state=0).fit(X), DEEM()
    entry = model.state_dict()["details"]
    assert json.loads(bytes(entry.tolist()))["n_clusters_"] == 2
    values = torch.rand(candidates, generator=torch.Generator().manual_seed(0)).tolist()
    model.candidates_ = [model.candidates_[0] | {"value": value} for value in values]
    assert (model.state_dict()["details"].shape == entry.shape) == (candidates < 30000)
    fresh.load_state_dict(model.state_dict())
    assert fresh.candidates_ == model.candidates_


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize(
    ("get", "put"),
    [
        (nn.Module.state_dict, nn.Module.load_state_dict),
        (get_model_state_dict, set_model_state_dict),
    ],
)
def test_a_distributed_checkpoint_loads_over_another_fit(tmp_path, get, put):
    saved, resumed = (nn.Sequential(DEEM(random_state=0).fit(data)) for data in (X, OTHER))
    checkpoint.save(get(saved), checkpoint_id=tmp_path)
    state = get(resumed)
    checkpoint.load(state, checkpoint_id=tmp_path)
    put(resumed, state)
    assert torch.equal(resumed(X), saved(X)) and resumed[0].candidates_ == saved[0].candidates_


def test_a_fitted_value_can_be_read_in_compiled_code():
    model = DEEM(random_state=0).fit(X)
    model.state_dict()
    torch.compiler.reset()
    compiled = torch.compile(
        lambda x: model(x) / model.n_clusters_, fullgraph=True, backend="eager"
    )
    torch.testing.assert_close(compiled(X), model(X) / 2)
    model.n_clusters_ = 4
    torch.testing.assert_close(compiled(X), model(X) / 4)


@pytest.mark.parametrize("held", [torch.clone, torch.Tensor.numpy])
def test_predictions_keep_leading_dimensions(make, held):
    age = torch.linspace(0, 1, len(X))[:, None]
    model = make(2).fit(X, covariates=age)
    grid, ages = held(X.view(4, 10, 5, 5, 4)), held(age.view(4, 10, 5, 1))
    for method in (model, model.predict, model.score_samples, model.outlier_scores):
        flat = torch.as_tensor(method(X, age))
        assert torch.equal(torch.as_tensor(method(grid, ages)), flat.unflatten(0, (4, 10, 5)))
    assert model.bic(grid, ages) == model.bic(X, age)
    trainable = model.to_trainable()
    found = trainable(torch.as_tensor(grid), torch.as_tensor(ages))
    assert torch.equal(found.flatten(0, 2), trainable(X, age))


def test_the_default_count_follows_a_loaded_state():
    data = blobs(120, k=4)[0]
    state, default, chosen = DEEM(4, random_state=0).fit(data).state_dict(), DEEM(), DEEM(3)
    default.load_state_dict(state)
    chosen.load_state_dict(state)
    assert default.fit(data).n_clusters_ == 4 and chosen.n_clusters == 3


def test_an_estimator_built_for_a_loader_names_the_way_round():
    with torch.device("meta"):
        model = DEEM()
    with pytest.raises(ValueError, match=r"from_pretrained.*load_state_dict"):
        model.predict(X)


def test_rounded_buffers_are_refused():
    model = DEEM(random_state=0).fit(X)
    for buffer in model.buffers():
        buffer.data = buffer.bfloat16()  # As FSDP's mixed precision does.
    with pytest.raises(ValueError, match="buffer_dtype"):
        model.score_samples(X)


def test_the_hook_for_wrappers_waits_for_an_estimator(monkeypatch):
    hooks = OrderedDict()
    pickled = pickle.dumps(DEEM())
    monkeypatch.setattr(nn.modules.module, "_global_module_registration_hooks", hooks)
    for build in (DEEM, lambda: pickle.loads(pickled)):
        hooks.clear()
        monkeypatch.setattr(wrappers, "_install_hook", cache(wrappers._install_hook.__wrapped__))
        torchdeem.nn.OnlineDEEM(2, 3)
        assert not hooks
        build(), build()
        assert len(hooks) == 1
