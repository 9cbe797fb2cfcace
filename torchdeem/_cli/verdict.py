"""Whether the clusters are real, in words that cannot be misread."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .. import DEEM, TensorGMM
from .._readers.wording import some
from ..metrics import Significance
from .associations import LEVEL, spell_p

_LIMITS = (
    "The test assumes that subjects are independent. It says that groups exist, not what causes "
    "them."
)
_CANNOT_TELL = (
    "Held-out scores are not normal, but they show no gap. Groups that overlap look like that, and "
    "so does one group that varies along a continuum or has a few extreme members. The data cannot "
    "tell which, so do not report distinct groups."
)


@dataclass(frozen=True)
class Verdict:
    """Only "positive" is a finding of clusters. "partial" is one of fewer than were fitted."""

    kind: Literal["positive", "partial", "overlapping", "negative", "untested"]
    headline: str
    text: str


def untested(why: str) -> Verdict:
    return Verdict(
        "untested",
        "Not tested: these clusters may not be real.",
        f"{why} Any data can be cut into clusters that look clean, so nothing below is a finding.",
    )


def one_cluster(model: DEEM | TensorGMM) -> Verdict:
    if model.n_clusters == 1:
        return Verdict("negative", "One cluster, as asked.", "There is nothing to test.")
    text = "The search found no grouping beyond chance. That is no proof that there is none."
    return Verdict("negative", "No clusters were found.", text)


def too_few(remarks: list[str]) -> Verdict | None:
    """Return the verdict where one of the test's warnings says that it could not run."""
    if why := next((remark for remark in remarks if "too few to tell" in remark), None):
        headline = "Too few samples to tell whether the clusters are real."
        return Verdict("negative", headline, f"{why} Do not report them as a finding.")
    return None


def judge(model: DEEM | TensorGMM, test: Significance) -> Verdict:
    """Give one of three answers: distinct, not one normal cloud, or no evidence."""
    k, p = model.n_clusters_, spell_p(test.p_value)
    if test.p_reference is not None:
        return _against_controls(model, test, test.p_reference)
    if test.p_value < LEVEL:
        text = f"Each pair stays apart in samples that were held out of the fit. {_LIMITS}"
        return Verdict("positive", f"The {k} clusters are distinct ({p}).", text)
    return _short_of_distinct(test, "clusters", "") or Verdict(
        "negative",
        f"No evidence that the {k} clusters are real ({p}).",
        "In samples that were held out of the fit, they look like one group cut into parts. Do not "
        "report them as a finding. A larger study might still show clusters.",
    )


def _against_controls(model: DEEM | TensorGMM, test: Significance, p_reference: float) -> Verdict:
    k, p = model.n_clusters_, spell_p(test.p_value)
    if p_reference >= LEVEL:
        return Verdict(
            "negative",
            f"No evidence that the patients differ from the controls ({spell_p(p_reference)}).",
            "Do not report subtypes or severities as a finding. A larger study might still show "
            "a difference.",
        )
    differ = f"The patients differ from the controls ({spell_p(p_reference)})"
    if k == 1:
        why = "One subtype was asked for" if model.n_clusters == 1 else "The search found only one"
        text = f"{why}, so all patients are mapped together."
        return Verdict("negative", f"No evidence of subtypes. {differ}, as one group.", text)
    if test.p_value < LEVEL:
        text = f"Each pair stays apart in patients who were held out of the fit. {_LIMITS}"
        return Verdict("positive", f"{differ}, in {k} distinct subtypes ({p}).", text)
    return _short_of_distinct(test, "subtypes", f"{differ}. ") or Verdict(
        "negative",
        f"No evidence for {k} distinct subtypes ({p}).",
        f"{differ}. {_alike(test)} So all patients are mapped together.",
    )


def _short_of_distinct(test: Significance, groups: str, opening: str) -> Verdict | None:
    """Return the verdict where the samples are more than one cloud, but not all pairs are apart."""
    k, p = len(test.per_pair), spell_p(test.p_value)
    if apart := int((np.asarray(test.per_pair) < LEVEL).sum()) // 2:
        return Verdict(
            "partial",
            f"Not all of the {k} {groups} are distinct ({p}).",
            f"{opening}{_alike(test)} They do tell {apart:,} of the {k * (k - 1) // 2:,} pairs "
            f"apart. Do not report {k} {groups} as a finding; fewer may pass.",
        )
    if test.p_normal < LEVEL:
        return Verdict(
            "overlapping",
            f"Not one normal cloud ({spell_p(test.p_normal)}), but overlapping {groups} or a "
            "continuum.",
            f"{opening}{_CANNOT_TELL} The test for a gap gave {p}.",
        )
    return None


def _alike(test: Significance) -> str:
    pairs = np.argwhere(np.triu(np.asarray(test.per_pair) >= LEVEL, 1))
    return f"Held-out samples do not tell {some([f'{a} from {b}' for a, b in pairs])}."
