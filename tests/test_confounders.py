"""The report tests the participants' columns against the clusters, and flags technical ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from test_cli import QUICK, run
from test_report import Page

from torchdeem._cli import fit
from torchdeem._cli.associations import Association, associate, spell_p

pytestmark = pytest.mark.filterwarnings("default::torchdeem.FitWarning")

Y = np.arange(60) % 2


def test_columns_get_scipys_tests_with_holms_correction():
    rng = np.random.default_rng(0)
    age, site = rng.normal(size=60) + Y, np.where(rng.random(60) < 0.3 + 0.3 * Y, "a", "b")
    age[0], groups = np.nan, np.r_[Y[:-1], -1]
    found = associate({"site": site, "age": age, "same": np.ones(60)}, groups)
    by_age = stats.kruskal(*(age[groups == k] for k in (0, 1)), nan_policy="omit").pvalue
    counts = pd.crosstab(Y[:-1], site[:-1]).to_numpy()
    by_site = stats.chi2_contingency(counts, correction=False).pvalue
    assert by_age < by_site / 2 and [each.column for each in found] == ["age", "site"]
    assert [each.p_value for each in found] == pytest.approx([2 * by_age, by_site])
    assert found[1].strength == pytest.approx(stats.contingency.association(counts))


def test_small_counts_are_not_taken_for_evidence():
    groups, site = np.r_[0, np.ones(19, int)], np.array(["a", "a", *"b" * 18])
    (found,) = associate({"site": site}, groups)
    assert found.p_value == pytest.approx(0.1, abs=0.01)  # The χ² law would give 0.002.


def test_technical_columns_are_told_by_name():
    technical = {"SITE_ID", "scanner", "headCoil", "func_mean_fd", "MeanFD", "motion", "Centre"}
    others = {"age", "emotion_score", "composite", "percentile", "diagnosis", "fdg"}
    assert {name for name in technical | others if Association(name, 0, 1).technical} == technical


def test_rounding_never_moves_a_p_value_across_the_level():
    assert [*map(spell_p, (0.0004, 0.04999, 0.05))] == ["p < 0.001", "p = 0.049", "p = 0.05"]


@pytest.mark.parametrize(
    ("column", "moved", "caution"),
    [
        ("mean_fd", 3, "The clusters follow mean_fd (strength 0.87, p < 0.001), so the result"),
        ("score", 120, "The clusters follow each sample's overall level"),
        ("score", 3, None),
    ],
)
def test_a_caution_qualifies_the_verdict(column, moved, caution, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fit, "draw_figures", lambda results: ([], []))
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 120))
    x[Y == 1, :moved] += 20
    np.save("x.npy", x.reshape(60, 10, 12))
    table = {"participant_id": range(60), column: Y + rng.random(60), "site": np.arange(60) // 20}
    pd.DataFrame(table).to_csv("p.csv", index=False)
    assert run(f"fit x.npy -k 2 {QUICK} --participants p.csv --out o", tested=moved == 3) == 0
    page, out = Page(), capsys.readouterr().out
    assert f"The clusters follow {column} (strength 0.87, p < 0.001)." in page.texts
    if caution is None:
        assert page.style == "verdict positive" and "Caution" not in page.text + out
    else:
        assert page.style != "verdict positive" and caution in page.text and caution in out
