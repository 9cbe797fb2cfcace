"""`--reference`: subtypes against controls, from a folder to a verdict."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score
from test_cli import clusters, rows, run
from test_report import Page, drawing, seen  # noqa: F401

import torchdeem
from torchdeem._cli import figures, gallery
from torchdeem._cli.main import main
from torchdeem.metrics import clustering_error

pytestmark = pytest.mark.filterwarnings("default::torchdeem.FitWarning")

ROOT = Path(__file__).parents[1]
Y = np.arange(90) % 3 - 1
GROUP = np.where(Y < 0, "HC", "ill")
NOISE = np.random.default_rng(0).normal(size=(90, 6, 5))
LOSS = np.random.default_rng(1).uniform(4, 9, 90)
FIT = "fit x.npy --participants p.csv --out o"


def save(subtypes=2, **columns):
    """The patients have lost a block: in two places, in one, or not at all."""
    x = NOISE.copy()
    for k in range(2 * bool(subtypes)):
        first = 3 * (k % subtypes)
        x[k == Y, first : first + 2, 1:3] -= LOSS[k == Y, None, None]
    np.save("x.npy", x)
    table = {"participant_id": range(90), "group": GROUP} | columns
    pd.DataFrame(table).to_csv("p.csv", index=False)
    return x


@pytest.mark.usefixtures("drawing")
def test_the_manuals_study_from_folder_to_verdict(monkeypatch):
    block = re.search(r"```sh\n(.*?)```", (ROOT / "docs/study.md").read_text("utf-8"), re.DOTALL)
    make, *commands = map(shlex.split, block[1].replace("\\\n", "").splitlines())
    monkeypatch.setattr(sys, "argv", [*make[1:], "--side=12", "--scans=90"])
    runpy.run_path(str(ROOT / make[1]))
    for command in commands:
        assert main(command[1:]) == 0
    truth = pd.concat(pd.read_table(f"study/{name}.tsv") for name in ("participants", "new"))
    found = pd.concat(map(pd.read_csv, ("results/labels.csv", "new.csv")))
    ill = (truth["truth"] != "none").to_numpy()
    assert clustering_error(truth["truth"][ill], found["cluster"][ill]) < 0.03
    assert found["severity"][~ill].max() < 0.5 < found["severity"][ill].quantile(0.1)
    peaks = [row["peak_mm"].split() for row in rows("results/differences.csv")[:2]]
    peaks = sorted(np.array(peaks, float).tolist())
    np.testing.assert_allclose(peaks, [(-30, -22, -22), (38, 40, 16)], atol=14)
    assert nibabel.load("results/effects.nii.gz").shape == (12, 15, 12, 2)
    page = Page("results/report.html")
    assert page.style == "verdict positive" and "in 2 distinct subtypes" in page.headings[0]
    assert page.figures[:3] == ["Held-out scores", "Regions", "Effects"]
    assert "Warnings" not in page.texts and "Linear effects of age, sex and site" in page.text
    assert {"age*", "site*: Lyon", "truth: frontal", "Most severe"} <= {*page.texts}


def test_each_patient_gets_a_subtype_and_a_severity(seen):  # noqa: F811
    x = save()
    assert run(f"{FIT} -k 2 --reference GROUP=HC --stability 1", tested=True) == 0
    labels, model = pd.read_csv("o/labels.csv"), torchdeem.load("o/model.pt")
    names = "id cluster probability stability participant_id severity held_out_severity"
    assert [*labels] == names.split()
    assert ((labels["cluster"] == -1) == (Y < 0)).all()
    assert clustering_error(Y + 1, labels["cluster"] + 1) == 0
    np.testing.assert_allclose(labels["severity"], model.severity(x), atol=1e-4)
    for row in rows("o/differences.csv")[:2] + rows("o/regions.csv")[:1]:
        values, own = x[(slice(None), *map(int, row["peak"].split()))], int(row["cluster"])
        sd = np.sqrt(sum(values[k == Y].var(ddof=1) for k in (-1, 0, 1)) / 3)
        effect = (values[labels["cluster"] == own].mean() - values[Y < 0].mean()) / sd
        assert effect < -3 and float(row["effect"]) == pytest.approx(effect, rel=0.03)
    assert {"Controls (n = 30)", "Subtype 1 (n = 30)"} <= {*Page().texts}
    assert "depart from the controls' mean" in Page().text

    drawn = {title: draw for title, _, draw in gallery.gallery(seen[0])}
    ax = drawn["Held-out scores"]().axes[0]
    assert [t.get_text() for t in ax.get_yticklabels()] == ["controls", "subtype 0", "subtype 1"]
    figures._name_groups(maps := drawn["Effects"](), "subtype")
    assert [text.get_text() for text in maps.axes[0].texts] == ["subtype 0", "subtype 1"]

    assert run("predict o x.npy --out new.csv") == 0
    new = pd.read_csv("new.csv")
    assert new["cluster"].min() == 0 and new["severity"].equals(labels["severity"])
    assert run("fit x.npy --participants p.csv -k 2 --reference group=HC --init o/labels.csv "
               "--out again") == 0  # fmt: skip
    assert clusters("again/labels.csv") == clusters("o/labels.csv")


@pytest.mark.parametrize(
    ("subtypes", "k", "headline", "mapped"),
    [
        (0, 2, "No evidence that the patients differ from the controls", False),
        (1, 2, "No evidence for 2 distinct subtypes", True),
        (1, 1, "No evidence of subtypes. The patients differ", True),
    ],
)
def test_only_what_passes_the_test_is_mapped(subtypes, k, headline, mapped):
    save(subtypes)
    assert run(f"{FIT} -k {k} --reference group=HC", tested=True) == 0
    page = Page()
    assert headline in page.headings[0]
    assert ("Where the patients differ" in page.headings) == ("Region" in page.texts) == mapped
    assert page.style == "verdict negative"


def test_the_held_out_severities_do_not_separate_a_random_diagnosis():
    np.save("x.npy", np.random.default_rng(0).normal(size=(90, 200)))
    pd.DataFrame({"participant_id": range(90), "group": GROUP}).to_csv("p.csv", index=False)
    assert run(f"{FIT} -k 1 --reference group=HC", tested=True) == 0
    labels = pd.read_csv("o/labels.csv")
    own, held_out = (roc_auc_score(Y >= 0, labels[c]) for c in ("severity", "held_out_severity"))
    assert held_out < 0.65 < own and f"ROC curve of {held_out:.2f}" in Page().text


@pytest.mark.parametrize("declared", ["participant_id", "family"])
def test_repeated_subjects_count_once(declared, capsys):
    rng, people = np.random.default_rng(0), np.arange(180) % 60
    np.save("x.npy", rng.normal(size=(60, 40))[people] + 0.3 * rng.normal(size=(180, 40)))
    table = {"id": range(180), declared: [f"s{each}" for each in people], "ill": people % 2}
    pd.DataFrame(table).to_csv("p.csv", index=False)
    flag = "--subjects family" * (declared == "family")
    assert run(f"{FIT} -k 1 --reference ill=0 {flag}", tested=True) == 0
    assert "Verdict: No evidence that the patients differ" in capsys.readouterr().out
    assert "60, each of whom counts once" in Page().text
    assert run(f"{FIT} -k 1 --subjects twins") == 1
    assert "no column 'twins' for --subjects" in capsys.readouterr().err


def test_the_diagnosis_in_the_table_of_features_is_no_feature(capsys):
    table = pd.DataFrame(NOISE.reshape(90, -1)).add_prefix("roi")
    table.insert(0, "diagnosis", np.where(Y < 0, -1, 1))
    table.insert(0, "participant_id", [f"sub-{i}" for i in range(90)])
    table.to_csv("all.csv", index=False)
    assert (
        run("fit all.csv --participants all.csv --reference diagnosis=-1 -k 1 --out o", True) == 0
    )
    out, err = capsys.readouterr()
    assert "shape 30" in out and "No evidence that" in out and "Left diagnosis out" in err
    assert run("predict o all.csv --out new.csv") == 0 and len(rows("new.csv")) == 90


def test_controls_from_another_site_and_a_misspelled_level_are_flagged(capsys):
    save(group=["hc", *GROUP[1:]], site=np.where(Y < 0, "Bern", "Oslo"))
    assert run(f"{FIT} -k 2 --reference group=HC") == 0
    out, err = capsys.readouterr()
    assert "Caution: Patients and controls differ in site" in out
    assert "'hc' counts as a patient's" in err


@pytest.mark.parametrize(
    ("group", "flags", "message"),
    [
        (GROUP, "--reference diagnosis=HC", "no column 'diagnosis' for --reference"),
        (GROUP, "--reference group=control", "one of its levels: 'HC', 'ill'"),
        (["HC"] * 90, "--reference group=HC", "there are no patients"),
        (["HC"] * 3 + ["ill"] * 87, "--reference group=HC", "--reference marks 3 distinct"),
        (["HC"] * 87 + ["ill"] * 3, "--reference group=HC", "--reference leaves 3 distinct"),
        (["n/a", *GROUP[1:]], "--reference group=HC", "gives no group for 0"),
        (GROUP, "--reference group=HC --covariates group", "Leave it out of --covariates"),
        (GROUP, "--reference group=HC --method paper", "cannot take --method paper"),
        (GROUP, "--reference group=HC --init graph", "cannot take --init graph"),
        (GROUP, "--reference group=HC --penalty 0", "cannot take --penalty"),
    ],
)
def test_a_failure_names_its_cause(group, flags, message, capsys):
    save(group=group)
    assert run(f"{FIT} -k 2 {flags}") == 1
    assert message in capsys.readouterr().err and not Path("o").exists()


def test_controls_need_a_table(capsys):
    assert run("fit x.npy -k 2 --reference group=HC --out o") == 1
    assert "Pass it as --participants" in capsys.readouterr().err
