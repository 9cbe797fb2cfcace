"""`DEEM(features=...)`: a fit to the features, in every way in which a model is used."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from device_check import GPU, fake_gpu
from sklearn.base import clone
from torch import nn
from torch.optim.swa_utils import AveragedModel
from torch.utils.data import DataLoader, WeightedRandomSampler

import torchdeem
from torchdeem import DEEM, FitWarning
from torchdeem._data import mapped
from torchdeem._search.features import Cut, Proposal
from torchdeem._search.grouping import Grouping
from torchdeem.datasets import simulate
from torchdeem.features import Normalize, Pretrained, RandomKernels, Scattering
from torchdeem.metrics import clustering_error


def waves(n=90, seed=0, length=64):
    """Two pitches in random phases, so that both clusters have the mean zero in every entry."""
    rng, y = np.random.default_rng(seed), np.arange(n) % 2
    x = np.sin(np.arange(length) * (0.4 + 0.7 * y[:, None]) + rng.uniform(0, 2 * np.pi, (n, 1)))
    return torch.tensor(x + 0.2 * rng.normal(size=x.shape), dtype=torch.float32), torch.tensor(y)


X, Y = waves()
NEW, NEW_Y = waves(30, seed=1)


class Spectrum(nn.Module):
    """A user's own map, with a parameter and with dropout."""

    def __init__(self):
        super().__init__()
        self.gain, self.dropout = nn.Parameter(torch.ones(33)), nn.Dropout(0.5)

    def forward(self, x):
        return self.dropout(torch.fft.rfft(x).abs() * self.gain)


def fit(features, x=X, **arguments):
    return DEEM(2, features=features, random_state=0, **arguments).fit(x)


@pytest.fixture(scope="module", params=["scattering", "kernels", "auto"])
def model(request):
    return fit(request.param)


def test_a_map_finds_what_the_entries_hide_and_labels_new_samples(model):
    assert clustering_error(Y, model.labels_) == 0 == clustering_error(NEW_Y, model.predict(NEW))
    assert torch.equal(model.predict(X), model.labels_) and model.n_features_in_ == 64
    assert model.means_.shape[1:] == model.support_.shape == model.features_(X).shape[1:]
    assert "the entries are" in model.summary()
    assert model(NEW.view(5, 6, 64)).shape == (5, 6, 2) and model.predict([]).shape == (0,)
    with pytest.raises(ValueError, match="expecting 64 features"):
        model.predict(model.features_(X))


@pytest.mark.parametrize("features", ["normalize", "scattering", Spectrum()])
def test_it_is_the_fit_to_the_features(features):
    ours = DEEM(2, features=features, init=Y, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        module = copy.deepcopy(ours.fit(X).features_).eval().requires_grad_(False)
        plain = fit(None, module(X), init=Y)
    torch.testing.assert_close(ours.coef_, plain.coef_)
    torch.testing.assert_close(ours.score_samples(NEW), plain.score_samples(module(NEW)))
    torch.testing.assert_close(
        torch.vmap(ours)(NEW[None])[0], plain(module(NEW)), rtol=1e-3, atol=1e-3
    )


def test_a_users_module_keeps_its_mode_and_gets_gradients():
    module = Spectrum()
    model, x = fit(module), NEW.clone().requires_grad_()
    model.transform(x).sum().backward()
    assert model.features_ is module and module.dropout.training
    assert x.grad.any() and module.gain.grad.any()
    assert not model.predict_proba(DataLoader(NEW, 8)).requires_grad
    assert clone(model).set_params(features="kernels").features == "kernels"
    assert torch.equal(model.set_params(features=None).predict(X), model.labels_)


def test_a_map_learns_from_no_row_without_weight_and_from_no_order():
    given = nn.Sequential(RandomKernels().fit(9 * NEW), Normalize())
    levels, weight = given[0].levels.clone(), torch.arange(120) < 90
    found = DEEM(2, features=given).fit(torch.cat([X.flip(0), 5 * NEW]), sample_weight=weight)
    torch.testing.assert_close(found.features_[0].levels, fit("kernels").features_.levels)
    assert torch.equal(given[0].levels, levels)


@pytest.mark.parametrize("features", [Scattering(cells=1), RandomKernels(n_kernels=20)])
def test_features_past_memory_give_the_same_fit(features, tmp_path, monkeypatch):
    expected, sizes = fit(features), []
    np.save(tmp_path / "x.npy", X.numpy())
    monkeypatch.setattr(mapped, "_HELD", 0)  # The first goes to a file; the second is made anew.
    apply = mapped.apply_map
    monkeypatch.setattr(mapped, "apply_map", lambda m, x: sizes.append(len(x)) or apply(m, x))
    for given in (np.load(tmp_path / "x.npy", mmap_mode="r"), DataLoader(X, 7)):
        found = fit(features, given, batch_size=16)
        torch.testing.assert_close(found.means_, expected.means_, rtol=1e-4, atol=1e-4)
    assert max(sizes) == 16


def test_a_loader_of_unknown_order_still_warns_and_is_refused_weights():
    loader = DataLoader(X, 16, sampler=WeightedRandomSampler(torch.ones(90), 90, False))
    with pytest.warns(UserWarning, match="order"):
        fit("scattering", loader)
    with pytest.raises(ValueError, match="cannot be matched"):
        DEEM(2, features="scattering").fit(loader, sample_weight=np.ones(90))


def test_a_stream_keeps_the_map_of_its_first_batch():
    model = DEEM(2, features="scattering", random_state=0).partial_fit(X[:30])
    first = model.features_
    for seed in range(2, 6):
        model.partial_fit(waves(150, seed)[0])
    assert model.features_ is first and clustering_error(NEW_Y, model.predict(NEW)) == 0


def test_a_warm_start_keeps_the_map_and_refuses_another():
    model = fit("kernels", warm_start=True)
    first, labels = model.features_, model.predict(NEW)
    assert torch.equal(model.fit(NEW).labels_, labels) and model.features_ is first
    with pytest.raises(ValueError, match="other features"):
        model.set_params(features="scattering").fit(X)


@pytest.mark.parametrize("features", ["scattering", "auto"])
def test_covariates_and_controls_act_on_the_features(features):
    site = torch.arange(90) // 2 % 2
    hum = torch.sin(2.4 * torch.arange(64) + torch.arange(90)[:, None] ** 2)
    x, model = X + 3 * site[:, None] * hum, DEEM(2, features=features, random_state=0)
    assert clustering_error(Y, model.fit(x, covariates=site).predict(x, site)) == 0
    assert model.covariate_effects_.shape[1:] == model.means_.shape[1:]
    healthy = 0.2 * torch.randn(45, 64, generator=torch.Generator().manual_seed(0))
    model.fit(torch.cat([X, healthy]), reference=torch.arange(135) >= 90)
    assert clustering_error(Y, model.labels_[:90]) == 0
    assert model.severity(healthy).max() < 0.5 < model.severity(NEW).min()


def test_a_model_adapts_to_a_new_site_through_its_map():
    site = np.repeat(["A", "B", "C"], 30)
    x = X + torch.tensor(site == "C")[:, None]
    model = DEEM(2, features="scattering", random_state=0)
    adapted = model.fit(x[:60], covariates={"site": site[:60]}).adapted(
        x[60:], covariates={"site": site[60:]}
    )
    assert clustering_error(Y, adapted.predict(x, {"site": site})) == 0


def test_a_built_in_map_is_stored_in_every_form(model, tmp_path):
    model.save(tmp_path / "model.pt")
    fresh, average = DEEM(), AveragedModel(DEEM(), use_buffers=True)
    fresh.load_state_dict(model.state_dict())
    for _ in range(2):
        average.update_parameters(model)
    loaded = torchdeem.load(tmp_path / "model.pt")
    for twin in (loaded, fresh, average.module, pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(twin(NEW), model(NEW))
        assert model.summary().startswith(twin.summary())  # Alternatives are not saved.
    assert loaded.features == model.features and fresh.features is not None
    fresh.load_state_dict(DEEM(1).fit(X).state_dict())
    assert fresh.features_ is None


def test_a_maps_arguments_are_saved_and_a_damaged_one_is_refused(tmp_path):
    model, path = fit(Scattering(cells=2)), tmp_path / "model.pt"
    model.save(path)
    assert torchdeem.load(path).features.cells == 2
    content = torch.load(path)
    del content["state"]["features_.mixing"]
    torch.save(content, path)
    with pytest.raises(ValueError, match="feature map is damaged"):
        torchdeem.load(path)


def test_a_users_module_is_passed_again_to_load(tmp_path):
    model, path = fit(Spectrum()), tmp_path / "model.pt"
    model.save(path)
    with pytest.raises(ValueError, match=r"Spectrum module.*features=module"):
        torchdeem.load(path)
    torch.testing.assert_close(torchdeem.load(path, features=Spectrum())(NEW), model(NEW))


def test_an_encoder_is_saved_by_name(encoder_folder, tmp_path):
    pictures = 100 * Y[:, None, None] + 20 * X.view(90, 8, 8) + 50
    model = fit(Pretrained(encoder_folder), pictures)
    model.save(tmp_path / "model.pt")
    assert not any("features_" in key for key in torch.load(tmp_path / "model.pt")["state"])
    assert torch.equal(torchdeem.load(tmp_path / "model.pt").predict(pictures), model.labels_)


def test_everything_stays_on_the_device(model):
    with fake_gpu():
        for found in (fit(model.features, X.to(GPU)), fit(model.features, device=GPU)):
            assert torch.equal(found.predict(NEW.to(GPU)).cpu(), model.predict(NEW))


def test_auto_keeps_the_entries_where_a_few_of_them_differ():
    x = torch.randn(120, 48, generator=torch.Generator().manual_seed(0)).cumsum(1)
    x[::2, 20] += 8
    for data in (x, simulate("M1", shuffle=False, random_state=0).X):
        automatic, plain = fit("auto", data), fit(None, data)
        assert automatic.features_ is None and torch.equal(automatic.coef_, plain.coef_)


@pytest.mark.parametrize(
    ("method", "own_gap", "maps_gap", "expected"),
    [("graph", 0, -5, True), ("graph", 3, -5, False), ("graph", 3, 1, True), ("gap", 3, 2, False)],
)
def test_a_gap_in_the_entries_gives_way_only_to_a_gap(method, own_gap, maps_gap, expected):
    plain = Grouping(method, "scan", 2, Y, significant=True, gap=own_gap)
    assert Proposal(Normalize(), 2, Cut(0.5, maps_gap, 0.01)).may_displace(plain) == expected


@pytest.mark.parametrize("seed", range(3))
def test_auto_takes_no_map_for_noise(seed):
    """The kernels fold random walks into lumps, which a test on the features takes for clusters."""
    white = torch.randn(150, 128, generator=torch.Generator().manual_seed(seed))
    for x in (white, white.cumsum(1)):
        assert DEEM(range(1, 6), features="auto", random_state=0).fit(x).features_ is None


def test_auto_finds_clusters_where_the_entries_show_one():
    model = DEEM([1, 2], features="auto", random_state=0).fit(X)
    assert model.n_clusters_ == 2 and clustering_error(Y, model.labels_) == 0


def test_a_mask_or_missing_entries_are_refused_but_auto_does_without(model):
    holes, mask = X.clone(), torch.arange(64) > 3
    holes[4, 7] = torch.nan
    imputing = copy.deepcopy(model).set_params(missing="impute")
    for work in (lambda: fit("kernels", holes, missing="impute"), lambda: imputing.predict(holes)):
        with pytest.raises(ValueError, match="needs them all"):
            work()
    with pytest.raises(ValueError, match="mask cannot be used with features"):
        DEEM(2, features="scattering").fit(X, mask=mask)
    assert "takes a mask" in DEEM(1, features="auto").fit(X, mask=mask).summary()


@pytest.mark.parametrize(
    ("features", "message"),
    [("wavelets", "'scattering'"), (abs, "nn.Module"), (nn.Flatten(0), r"shape \(n, \.\.\.\)")],
)
def test_a_bad_map_is_explained(features, message):
    with pytest.raises(ValueError, match=message):
        fit(features)
