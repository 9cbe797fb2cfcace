import io
import pickle
import zipfile
from pathlib import Path

import pytest
import torch
from oracle import blobs
from torch import nn

import torchdeem
from torchdeem import DEEM
from torchdeem.metrics import clustering_error

SAVED = Path(__file__).parent / "saved"
CHOICES = ("n_clusters_", "penalty_", "shrinkage_", "n_iter_", "converged_", "candidates_")


def assert_same(a, b, X):
    assert torch.equal(a(X), b(X)) and torch.equal(a.score_samples(X), b.score_samples(X))
    assert all(getattr(a, name) == getattr(b, name) for name in CHOICES)
    assert a.summary() == b.summary()


@pytest.mark.parametrize("refitted", [False, True])
def test_state_dict_loads_into_a_fresh_or_differently_fitted_parent(make, refitted):
    X, file = blobs(k=3, dtype=torch.float64)[0], io.BytesIO()
    source = nn.Sequential(nn.Identity(), make(3).fit(X))
    torch.save(source.state_dict(), file)
    file.seek(0)
    target = nn.Sequential(
        nn.Identity(), make(2).fit(blobs(dims=(3, 2, 2))[0]) if refitted else make()
    )
    target.load_state_dict(torch.load(file, weights_only=True))
    assert_same(source[1], target[1], X)
    assert not hasattr(target[1], "labels_")


def test_a_broken_state_dict_changes_nothing():
    X = blobs()[0]
    model = DEEM(random_state=0).fit(X)
    state, before = model.state_dict(), model(X)
    with pytest.raises(RuntimeError, match="coef_ has shape"):
        model.load_state_dict(state | {"coef_": state["coef_"][:1], "means_": state["means_"] * 2})
    with pytest.raises(RuntimeError, match="Missing key"):
        model.load_state_dict({})
    assert torch.equal(model(X), before)


def test_file_keeps_the_model_and_plain_arguments(make, tmp_path):
    X = blobs()[0]
    model = make(range(2, 4), dtype=torch.float64, device=torch.device("cpu")).fit(X)
    model.save(tmp_path / "model.pt")
    loaded = torchdeem.load(tmp_path / "model.pt")
    assert_same(model, loaded, X)
    assert type(loaded) is type(model)
    assert loaded.get_params() == model.get_params() | {"device": "cpu"}


def test_file_drops_starting_labels_and_callables(tmp_path):
    X, y = blobs()
    DEEM(penalty=lambda t: 0.2, init=y).fit(X).save(tmp_path / "model.pt")
    loaded = torchdeem.load(tmp_path / "model.pt")
    assert (loaded.penalty, loaded.init, loaded.penalty_) == ("auto", "auto", 0.2)


@pytest.mark.parametrize("name", ["deem", "separate"])
def test_files_of_version_one_still_open(name):
    model = torchdeem.load(SAVED / f"version1_{name}.pt")
    expected = torch.load(SAVED / "version1_outputs.pt", weights_only=True)
    torch.testing.assert_close(model(expected["X"]), expected[name]["forward"])
    torch.testing.assert_close(model.score_samples(expected["X"]), expected[name]["density"])
    fresh = type(model)()
    fresh.load_state_dict(expected[name]["state_dict"])
    assert_same(model, fresh, expected["X"])
    assert model._input_format is fresh._input_format is None


def test_models_of_version_two_still_open():
    kept = pickle.loads((SAVED / "version2_models.pkl").read_bytes())
    X, z, fresh = kept["X"], kept["covariates"], DEEM()
    fresh.load_state_dict(kept["state_dict"])
    for model in (torchdeem.load(SAVED / "version2_deem.pt"), kept["model"], fresh):
        torch.testing.assert_close((model(X, z), model.score_samples(X, z)), kept["outputs"])
        assert model.covariate_names_ == ["age", "site=B"] and model.mask_.sum() == 18
        assert model.partial_fit(X, covariates=z).n_samples_seen_ == 2 * len(X)


def test_models_of_version_three_still_open():
    kept = pickle.loads((SAVED / "version3_models.pkl").read_bytes())
    X, z, fresh = kept["X"], kept["covariates"], DEEM()
    fresh.load_state_dict(kept["state_dict"])
    for model in (torchdeem.load(SAVED / "version3_deem.pt"), kept["model"], fresh):
        found = model(X, z), model.severity(X, z), model.outlier_scores(X, z), model.reference_mean_
        torch.testing.assert_close(found, kept["outputs"])
        assert model.method_ is None


def test_models_of_version_four_still_open():
    kept = pickle.loads((SAVED / "version4_models.pkl").read_bytes())
    X, z, fresh, head = kept["X"], kept["covariates"], DEEM(), torchdeem.nn.OnlineDEEM(2, (3, 4))
    fresh.load_state_dict(kept["state_dict"])
    for model in (torchdeem.load(SAVED / "version4_deem.pt"), kept["model"], fresh):
        torch.testing.assert_close((model(X, z), model.outlier_scores(X, z)), kept["outputs"])
        assert model.method_ == kept["method"] and list(model.covariate_curves_) == ["age"]
    for model in (torchdeem.load(SAVED / "version4_features.pt"), kept["mapped"]):
        torch.testing.assert_close(model(X), kept["mapped_outputs"])
    head.load_state_dict(kept["head_state"])
    for each in (head.eval(), kept["head"]):
        torch.testing.assert_close(each(X), kept["head_outputs"])


def test_outlier_scores_are_stored_and_older_models_say_how_to_get_them(make, tmp_path):
    X, fresh = blobs()[0], make()
    model = make().fit(X)
    model.save(tmp_path / "model.pt")
    fresh.load_state_dict(model.state_dict())
    for twin in (torchdeem.load(tmp_path / "model.pt"), fresh, pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin.outlier_scores(X), model.outlier_scores(X))
    kept = pickle.loads((SAVED / "version2_models.pkl").read_bytes())
    for old in (torchdeem.load(SAVED / "version2_deem.pt"), kept["model"]):
        assert len(old.hierarchy()) == old.n_clusters_ - 1
        with pytest.raises(ValueError, match="Fit it again"):
            old.outlier_scores(kept["X"], kept["covariates"])


def test_the_input_format_travels_with_the_model(pickled, tmp_path):
    X, old = pickled["X"], pickled["models"]["stream"]
    old.partial_fit(X).save(tmp_path / "old.pt")
    assert torchdeem.load(tmp_path / "old.pt")._input_format is None
    model = old.fit(X)
    assert model._input_format == {} == DEEM().partial_fit(X)._input_format
    model._input_format["grid"] = {"axes": "RAS"}
    model.partial_fit(X).save(tmp_path / "new.pt")
    fresh = DEEM()
    fresh.load_state_dict(model.state_dict())
    for twin in (torchdeem.load(tmp_path / "new.pt"), fresh, pickle.loads(pickle.dumps(model))):
        assert twin._input_format == {"grid": {"axes": "RAS"}}


def test_serialization_settings_do_not_matter(tmp_path):
    config = pytest.importorskip("torch.utils.serialization").config  # From torch 2.7.
    X, path = blobs()[0], tmp_path / "model.pt"
    model = DEEM(random_state=0).fit(X)
    with config.patch({"save.compute_crc32": False, "load.mmap": True}):
        model.save(path)
        assert not torch.serialization.get_crc32_options()
        assert zipfile.ZipFile(path).testzip() is None
        assert_same(model, torchdeem.load(path), X)
        torch.save(torch.load(path), tmp_path / "unchecked.pt")  # As 0.1.0 wrote it here.
    assert_same(model, torchdeem.load(tmp_path / "unchecked.pt"), X)


def test_a_model_from_another_device_goes_on_here(tmp_path):
    X = blobs()[0]
    DEEM(random_state=0).fit(X).set_params(device="cuda:99").save(tmp_path / "model.pt")
    assert torchdeem.load(tmp_path / "model.pt").partial_fit(X).n_samples_seen_ == 2 * len(X)


@pytest.fixture
def pickled():
    """Whole models that version 0.1.0 pickled, with their data and outputs."""
    return pickle.loads((SAVED / "version1_models.pkl").read_bytes())


@pytest.mark.parametrize("name", ["scheduled", "stream", "separate", "trainable"])
def test_pickles_of_version_one_predict_as_they_did(pickled, name):
    model, X = pickled["models"][name], pickled["X"]
    torch.testing.assert_close((model(X), model.score_samples(X)), pickled["outputs"][name])
    torch.testing.assert_close(model.distribution().log_prob(X), model.score_samples(X))
    model.load_state_dict(model.state_dict())
    torch.testing.assert_close(model(X), pickled["outputs"][name][0])


def test_pickles_of_version_one_go_on(pickled, tmp_path):
    models, X, y = pickled["models"], pickled["X"], pickled["y"]
    torch.testing.assert_close(
        pickled["distribution"].log_prob(X), pickled["outputs"]["scheduled"][1]
    )
    labels = models["scheduled"].labels_
    assert torch.equal(models["scheduled"].fit(X).labels_, labels)
    assert clustering_error(y, pickled["unfitted"].fit_predict(X)) == 0
    # The stream's first 30 rows came along, so all 90 are now fitted afresh.
    stream = models["stream"].partial_fit(X[30:])
    assert stream.n_samples_seen_ == 90
    torch.testing.assert_close(stream.center_, X.mean(0))
    models["separate"].save(tmp_path / "model.pt")
    assert_same(models["separate"], torchdeem.load(tmp_path / "model.pt"), X)


class Toucher:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_bad_files_are_named_and_run_no_code(tmp_path):
    path, good = tmp_path / "model.pt", (SAVED / "version1_deem.pt").read_bytes()
    content = torch.load(SAVED / "version1_deem.pt", weights_only=True)
    at = good.index(content["state"]["means_"].numpy().tobytes())
    for data in (
        b"",
        b"id,x\n",
        good[: len(good) // 2],
        good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :],
    ):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="truncated, damaged or another kind"):
            torchdeem.load(path)
    for saved, message in [
        (content["state"], "load_state_dict"),
        (content | {"version": 5}, "upgrade torchdeem"),
        (content | {"state": {}}, "lacks"),
        (content | {"arguments": Toucher(tmp_path / "ran")}, "never loaded"),
    ]:
        torch.save(saved, path)
        with pytest.raises(ValueError, match=message):
            torchdeem.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    path, model = tmp_path / "model.pt", DEEM(random_state=0).fit(blobs()[0])
    path.write_bytes(b"old")

    def fail(content, target):
        Path(target).write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        model.save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]
