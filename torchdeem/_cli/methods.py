"""A paragraph that says what was done, for the methods of a paper.

It is written from what the fit recorded: `method_`, `candidates_` and the covariates' curves.
"""

import numpy as np

from .. import DEEM, __version__
from .._algebra.held_out import FOLDS
from .._readers.wording import counted, dimensions
from ..metrics import _SUBSAMPLE_SHARE, Significance
from ..metrics._permutation import PERMUTATIONS
from .associations import spell_p
from .results import Results

REFERENCE = (
    "Qing Mai, Xin Zhang, Yuqing Pan and Kai Deng (2022). A Doubly-Enhanced EM Algorithm for "
    "Model-Based Tensor Clustering. Journal of the American Statistical Association 117(540), "
    "2120–2134. doi:10.1080/01621459.2021.1904959"
)
_NOT_EM = ", not by the EM algorithm"
# For each `method_`: how it finds clusters, and how it chooses their number.
_METHODS = {
    "paper": ("by that algorithm as published", "by BIC"),
    "sparse EM": ("by a variant of that algorithm, a sparse EM", "by BIC"),
    "k-means": (f"by k-means{_NOT_EM}", "by BIC"),
    "pieces": (
        "by split-and-merge k-means, with distances in within-cluster standard deviations",
        "by merging clusters according to the mixture's deviance",
    ),
    "graph": (
        f"as the most modular of several cuts of a nearest-neighbour graph{_NOT_EM}",
        "by the edges of a nearest-neighbour graph that stay within clusters, against chance",
    ),
    "gap": (
        "by a search for a hyperplane with few samples near it (projection pursuit and matched "
        f"filters, refined by cross-validated ridge regression){_NOT_EM}",
        "by the width of the narrowest gap between two clusters",
    ),
    "subtypes": (
        "as directions in which patients depart from the controls' mean (k-means on those "
        f"directions, refined by cross-validated ridge regression){_NOT_EM}",
        "as the largest at which every pair had a gap in leave-one-out scores and a dip in those "
        "of refits",
    ),
    "given": ("by keeping those labels as they were", "as that of the given labels"),
    "one cluster": ("", "by testing each grouping that was found against data without clusters"),
}
_OTHER = "by the default search"


def describe_methods(results: Results) -> str:
    """Return the paragraph."""
    noun, entries = ("samples", "entries") if results.samples.nifti is None else ("scans", "voxels")
    sentences = [
        *_data(results, noun, entries),
        _count(results),
        *_search(results, "features" if results.exemplars else entries),
    ]
    if (test := results.test) is not None:
        sentences += _tests(results, test, noun) + _maps(results, test, noun, entries)
    elif results.verdict.kind == "untested":
        sentences.append(f"Whether the {results.noun}s are distinct was not tested.")
    if results.associations:
        sentences.append(
            f"The {results.noun}s were compared in {counted(len(results.associations), 'variable')}"
            " of the participants by Kruskal–Wallis and χ² tests (Monte Carlo for small counts), "
            "with Holm's correction."
        )
    if results.stability is not None:
        start = "scratch" if isinstance(results.model.init, str) else "the same given labels"
        sentences.append(
            f"To assess stability, the fit was repeated from {start}, with the same number of "
            f"{results.noun}s, on {counted(results.refits or 0, 'random subsample')} of "
            f"{_SUBSAMPLE_SHARE:.0%} of the {_units(results, noun)}; the mean adjusted Rand index "
            f"between the original labels and those of the refits was "
            f"{results.stability.overall:.2f}."
        )
    return " ".join(sentences)


def _data(results: Results, noun: str, entries: str) -> list[str]:
    model, samples, study = results.model, results.samples, results.study
    people = "" if study.subjects is None else f", from {study.subjects.max() + 1:,} subjects,"
    sentences = [
        f"We clustered {len(samples.x):,} {noun} of {dimensions(samples.x.shape[1:])} {entries}"
        f"{people} with torchdeem {__version__} (random seed {model.random_state}), which builds "
        "on the tensor normal mixture and the doubly-enhanced EM algorithm (DEEM) of Mai et al. "
        "(2022)."
    ]
    if (reference := study.reference) is not None:
        sentences.append(
            f"The {reference.controls.sum():,} {noun} whose {reference.column} is "
            f"{reference.level} were the controls, and subtypes were sought among the other "
            f"{(~reference.controls).sum():,}."
        )
    if results.exemplars is not None:
        chosen = ", which a comparison of neighbour graphs chose" * (model.features == "auto")
        sentences.append(
            f"The features that were clustered are {results.exemplars.meaning}{chosen}."
        )
    if samples.mask is not None:
        sentences.append(f"Only the {samples.mask.sum():,} {entries} within a mask were used.")
    if model.missing == "impute":
        sentences.append("Any missing values were imputed under a tensor normal model.")
    if study.covariates:
        rest = "cluster means" if reference is None else "subtypes and severities"
        curves = [
            f"a natural cubic spline with {len(curve['knots'])} knots for {name}"
            for name, curve in model.covariate_curves_.items()
        ]
        sentences.append(
            f"{'The' if curves else 'Linear'} effects of {_listed([*study.covariates])} were "
            f"estimated jointly with the {rest}{', with ' * bool(curves)}{_listed(curves)}."
        )
    return sentences


def _count(results: Results) -> str:
    """Say from which numbers of clusters the fit chose, and by what."""
    model, number = results.model, f"The number of {results.noun}s"
    if isinstance(model.n_clusters, int):
        return f"{number} was fixed at {model.n_clusters_}."
    how = _METHODS.get(model.method_ or "", ("", _OTHER))[1]
    if how == "by BIC" and len(_compared(model, "bic")) < 2:
        how = _OTHER
    counts = _compared(model) if isinstance(model.n_clusters, str) else sorted(model.n_clusters)
    among = f"among {_spanned(counts)}" if len(counts) > 1 else "from the data"
    if model.method_ == "pieces" and isinstance(model.n_clusters, str):  # It lists only its answer.
        among = "from the data"
    return f"{number} was chosen {among} {how}; the result was {model.n_clusters_}."


def _compared(model: DEEM, criterion: str | None = None) -> list[int]:
    """Return the numbers of clusters that were scored, by this `criterion` or by any."""
    fits = [fit for fit in model.candidates_ if criterion in (None, fit["criterion"])]
    return sorted({fit["n_clusters"] for fit in fits})


def _search(results: Results, entries: str) -> list[str]:
    model, noun = results.model, results.noun
    if model.n_clusters_ == 1:
        return []
    sentences = [] if isinstance(model.init, str) else ["The search started from given labels."]
    sentences.append(f"The {noun}s were found {_METHODS.get(model.method_ or '', (_OTHER,))[0]}.")
    scored = [fit for fit in model.candidates_ if fit["criterion"] == "bic"]
    if len(scored) > 1 and any(fit["chosen"] for fit in scored):
        sentences.append(f"BIC chose among {len(scored):,} fits.")
    if used := int(model.support_.sum()):
        penalty = f" (group lasso, λ = {model.penalty_:.3g})" if model.penalty_ else ""
        sentences.append(f"The linear rule that assigns them{penalty} used {used:,} {entries}.")
    return sentences


def _tests(results: Results, test: Significance, noun: str) -> list[str]:
    study, groups, sentences = results.study, f"{results.noun}s", list[str]()
    if test.test == "none" and not len(test.held_out_scores):
        return sentences
    if study.subjects is not None:
        sentences.append(
            f"In all tests each subject counted once, by one of their {noun} in the tests of pairs "
            "and otherwise by their mean."
        )
    if study.covariates:
        sentences.append(
            "The tests adjusted for the covariates, with a natural cubic spline for each quantity."
        )
    if test.p_reference is not None:
        sentences.append(
            f"Patients were compared with controls by {PERMUTATIONS} permutations of the diagnosis"
            f"{', less its fit on the covariates' * bool(study.covariates)}. The statistic was the "
            "greatest, once standardised, of the largest studentised difference and three ridge "
            f"versions of Hotelling's statistic ({spell_p(test.p_reference)})."
        )
    sentences.append(
        f"The search was repeated in {FOLDS}-fold cross-validation over the "
        f"{_units(results, noun)}, which gave each a held-out score."
    )
    if test.test == "dip":
        sentences.append(
            f"Each pair of {groups} was tested against a single mode by Hartigan's dip test, on "
            "the held-out scores of the rule and of a ridge regression, with Bonferroni's "
            f"correction; the largest p-value of any pair is reported ({spell_p(test.p_value)})."
        )
    if test.test == "dip" and results.verdict.kind != "positive":
        sentences.append(
            "Pairs without a dip were tested against one normal distribution by the skewness and "
            f"kurtosis of those scores (D'Agostino–Pearson; largest {spell_p(test.p_normal)})."
        )
    return sentences


def _maps(results: Results, test: Significance, noun: str, entries: str) -> list[str]:
    if results.shown is None:
        return []
    group = results.noun
    own = "All patients were" if results.pooled else f"Each {group} was"
    others = "the rest" if test.p_reference is None else "the controls"
    design = "the groups and the covariates" if results.study.covariates else "the groups"
    count = int(np.triu(test.differs).sum() if test.symmetric else test.differs.sum())
    rule = "Benjamini–Hochberg" if results.pooled else "Benjamini–Bogomolov"
    entries = "edges" if test.symmetric else entries
    sentences = [
        f"{own} compared with {others} by regressing each of the {entries} on {design}, with HC2 "
        f"standard errors, at a false discovery rate of 5% ({rule}): {count:,} {entries} differed."
    ]
    if not results.pooled:
        sentences.append(
            "Effects are in residual standard deviations, and were measured on the "
            f"{noun} that defined the {group}s, which can inflate them."
        )
    return sentences


def _units(results: Results, noun: str) -> str:
    """Name what is split into folds and subsamples."""
    return noun if results.study.subjects is None else "subjects"


def _spanned(counts: list[int]) -> str:
    unbroken = len(counts) == counts[-1] - counts[0] + 1 > 2
    return f"{counts[0]} to {counts[-1]}" if unbroken else _listed([*map(str, counts)])


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
