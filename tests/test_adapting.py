"""A frozen model at a new site: `adapted`, and `torchdeem predict` with `--reference`."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchdeem
from torchdeem import DEEM
from torchdeem._cli.main import main
from torchdeem.metrics import clustering_error, replication

RNG = np.random.default_rng(0)
SITE = np.repeat(["A", "B", "C"], 90)
Y = np.arange(270) % 3 - 1  # The controls are -1.
AGE = RNG.uniform(20, 80, 270)
SHIFTS = 6 * RNG.normal(size=(3, 4, 5))
HEALTHY = (
    RNG.normal(size=(270, 4, 5)) + SHIFTS.repeat(90, 0) + ((AGE - 50) / 15)[:, None, None] ** 2
)
X = HEALTHY.copy()
X[Y == 0, 0] -= 4
X[Y == 1, 3] -= 4
TABLE = pd.DataFrame({"site": SITE, "age": AGE})
OLD, NEW = SITE != "C", SITE == "C"


@pytest.fixture(scope="module")
def model():
    return DEEM(random_state=0).fit(X[OLD], covariates=TABLE[OLD], reference=Y[OLD] < 0)


def test_the_controls_of_a_new_site_come_out_at_severity_zero(model, tmp_path):
    study = {"covariates": TABLE[NEW], "reference": Y[NEW] < 0}
    with pytest.raises(ValueError, match=r"new level.*model\.adapted"):
        model.predict(X[NEW], covariates=TABLE[NEW])
    model.adapted(X[NEW], **study).save(tmp_path / "model.pt")
    adapted = torchdeem.load(tmp_path / "model.pt")
    assert adapted.covariate_names_ == ["site=B", "site=C", "age"]
    assert model.covariate_names_ == ["site=B", "age"] and list(adapted.covariate_curves_) == [
        "age"
    ]
    np.testing.assert_allclose(adapted.covariate_effects_[1], SHIFTS[2] - SHIFTS[0], atol=0.8)
    assert torch.equal(adapted.coef_, model.coef_)
    np.testing.assert_allclose(adapted(X[OLD], TABLE[OLD]), model(X[OLD], TABLE[OLD]), atol=1e-8)
    severity, ill = adapted.severity(X, TABLE), NEW & (Y >= 0)
    assert abs(severity[NEW & (Y < 0)].mean()) < 0.15 and abs(severity[ill].mean() - 1) < 0.15
    assert clustering_error(Y[ill], adapted.predict(X[ill], TABLE[ill])) == 0
    test = replication(adapted, X[NEW], random_state=0, **study)
    assert max(test.p_value, test.p_reference) < 0.01


def test_without_controls_a_site_may_have_its_own_shares(make):
    old, new = OLD & (Y >= 0), NEW & ((Y == 0) | (Y == 1) & (np.arange(270) < 210))
    data = X - ((AGE - 50) / 15)[:, None, None] ** 2
    model = make(2, missing="impute").fit(data[old], covariates=TABLE[old])
    seen = data[new]
    seen[0] += 1e6
    seen[1::4, 1, 1] = np.nan
    adapted = model.adapted(seen, covariates=TABLE[new])
    np.testing.assert_allclose(adapted.covariate_effects_[1], SHIFTS[2] - SHIFTS[0], atol=0.7)
    assert clustering_error(Y[new], adapted.predict(data[new], TABLE[new])) == 0
    assert torch.equal(adapted.labels_, model.labels_)


def test_known_levels_give_a_plain_copy(model):
    twin = model.adapted(X[OLD], covariates=TABLE[OLD])
    assert twin is not model and torch.equal(twin.covariate_effects_, model.covariate_effects_)


def test_what_cannot_be_adapted_is_explained(model):
    with pytest.raises(ValueError, match=r"no controls with \['site=C'\]"):
        model.adapted(X, covariates=TABLE, reference=OLD & (Y < 0))
    with pytest.raises(ValueError, match="90 rows for 89 samples"):
        model.adapted(X[NEW][1:], covariates=TABLE[NEW])
    plain = DEEM(1).fit(X)
    with pytest.raises(ValueError, match="fitted without controls"):
        plain.adapted(X, covariates=None, reference=Y < 0)
    with pytest.raises(ValueError, match="fitted without covariates"):
        plain.adapted(X, covariates=TABLE)


def test_the_command_adapts_tests_and_gives_a_verdict(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("model.pt")
    table = TABLE[NEW].assign(participant_id=range(90), group=np.where(Y[NEW] < 0, "HC", "ill"))
    table.to_csv("new.csv", index=False)
    predict = ["predict", "model.pt", "new.npy", "--participants", "new.csv"]
    np.save("new.npy", X[NEW])
    assert main(predict) == 1 and "Pass --reference" in capsys.readouterr().err
    assert main([*predict, "--reference", "group=HC", "--out", "labels.csv"]) == 0
    said = capsys.readouterr().out
    assert "site=C from the controls" in said and "in 2 distinct subtypes" in said
    assert clustering_error(Y[NEW] + 1, pd.read_csv("labels.csv")["cluster"].to_numpy() + 1) == 0
    assert main([*predict, "--adapt"]) == 0 and "from all samples" in capsys.readouterr().err

    np.save("new.npy", HEALTHY[NEW])
    assert main([*predict, "--reference", "group=HC"]) == 0
    said = capsys.readouterr()
    assert "Verdict: No evidence" in said.err and len(said.out.splitlines()) == 91
