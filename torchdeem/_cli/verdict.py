"""Whether the clusters are real, in words that cannot be misread."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .. import DEEM
from .._readers.wording import some
from ..metrics import Significance
from .associations import LEVEL, spell_p

_LIMITS = (
    "The test assumes independent samples, so one for each person. It says that groups exist, "
    "not what causes them."
)


@dataclass(frozen=True)
class Verdict:
    kind: Literal["positive", "partial", "negative", "untested"]
    headline: str
    text: str


def untested(why: str) -> Verdict:
    return Verdict(
        "untested",
        "Not tested: these clusters may not be real.",
        f"{why} Any data can be cut into clusters that look clean, so nothing below is a finding.",
    )


def one_cluster(model: DEEM) -> Verdict:
    if model.n_clusters == 1:
        return Verdict("negative", "One cluster, as asked.", "There is nothing to test.")
    text = "The search found no grouping beyond chance. That is no proof that there is none."
    return Verdict("negative", "No clusters were found.", text)


def too_few(why: str) -> Verdict:
    headline = "Too few samples to tell whether the clusters are real."
    return Verdict("negative", headline, f"{why} Do not report them as a finding.")


def judge(model: DEEM, test: Significance) -> Verdict:
    k, p = model.n_clusters_, spell_p(test.p_value)
    if test.p_reference is not None:
        return _against_controls(model, test, test.p_reference)
    if test.p_value < LEVEL:
        text = f"Each pair stays apart in samples that were held out of the fit. {_LIMITS}"
        return Verdict("positive", f"The {k} clusters are distinct ({p}).", text)
    if apart := int((np.asarray(test.per_pair) < LEVEL).sum()) // 2:
        return Verdict(
            "partial",
            f"Not all of the {k} clusters are distinct ({p}).",
            f"{_alike(test)} They do tell {apart:,} of the {k * (k - 1) // 2:,} pairs apart. Do "
            f"not report {k} clusters as a finding; fewer may pass.",
        )
    return Verdict(
        "negative",
        f"No evidence that the {k} clusters are real ({p}).",
        "In samples that were held out of the fit, they look like one group cut into parts. Do not "
        "report them as a finding. A larger study might still show clusters.",
    )


def _against_controls(model: DEEM, test: Significance, p_reference: float) -> Verdict:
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
        why = "One was asked for" if model.n_clusters == 1 else "The search found no more"
        text = f"{why}. The test assumes independent samples, so one for each person."
        return Verdict("positive", f"{differ}, as a single subtype.", text)
    if test.p_value < LEVEL:
        text = f"Held-out patients leave the controls in different directions. {_LIMITS}"
        return Verdict("positive", f"{differ}, in {k} distinct subtypes ({p}).", text)
    return Verdict(
        "negative",
        f"No evidence for {k} distinct subtypes ({p}).",
        f"{differ}. {_alike(test)} Fit fewer: -k 1 maps the patients as one group.",
    )


def _alike(test: Significance) -> str:
    pairs = np.argwhere(np.triu(np.asarray(test.per_pair) >= LEVEL, 1))
    return f"Held-out samples do not tell {some([f'{a} from {b}' for a, b in pairs])}."
