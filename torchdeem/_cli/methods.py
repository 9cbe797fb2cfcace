"""A paragraph that says what was done, for the methods of a paper."""

from .. import DEEM, __version__
from .._readers.wording import counted, dimensions
from ..metrics import _SUBSAMPLE_SHARE, Significance
from .associations import spell_p
from .results import Results

REFERENCE = (
    "Qing Mai, Xin Zhang, Yuqing Pan and Kai Deng (2022). A Doubly-Enhanced EM Algorithm for "
    "Model-Based Tensor Clustering. Journal of the American Statistical Association 117(540), "
    "2120–2134. doi:10.1080/01621459.2021.1904959"
)
_NOT_EM = ", not by the EM algorithm"
_SEARCHES = {
    "paper": "by that algorithm as published",
    "bic": "by a variant of that algorithm: a sparse EM, whose fits were compared by BIC",
    "start": "as the search's first partition (by k-means, unless labels were given), which BIC "
    "preferred to every fit of the sparse EM",
    "gap": "by a search for a hyperplane with few samples near it (projection pursuit and matched "
    f"filters, refined by cross-validated ridge regression){_NOT_EM}",
    "controls": "as directions in which patients depart from the controls' mean (k-means on those "
    f"directions, refined by cross-validated ridge regression){_NOT_EM}",
    "separation": f"by split-and-merge k-means{_NOT_EM}",
    "cohesion": f"as the best partition of a shared-nearest-neighbour graph{_NOT_EM}",
}
_TESTS = {
    "dip": "against a score with one mode, by Hartigan's dip and a ratio of spacings",
    "tensor normal": "against one tensor normal cluster, by the variance of its score",
    "controls": "against a single direction of disease, by van Elteren's rank test",
}


def search_of(model: DEEM) -> str:
    """Return the key in `_SEARCHES` of the method that gave the answer."""
    if model.method == "paper":
        return "paper"
    chosen = next(fit for fit in model.candidates_ if fit["chosen"])
    if chosen["criterion"] == "labels kept":  # The rule's rows follow those of its grouping.
        chosen = [fit for fit in model.candidates_ if fit["criterion"] != "labels kept"][-1]
    if chosen["start"] == "controls":
        return "controls"
    if chosen["criterion"] == "bic" and model.penalty == "auto" and not chosen["penalty"]:
        return "start"
    return str(chosen["criterion"])


def describe_methods(results: Results) -> str:
    noun, entries = ("samples", "entries") if results.samples.nifti is None else ("scans", "voxels")
    sentences = [*_data(results, noun, entries), *_search(results, entries)]
    if results.test is not None:
        sentences += _test(results, results.test, noun, entries)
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
            f"clusters, on {counted(results.refits or 0, 'random subsample')} of "
            f"{_SUBSAMPLE_SHARE:.0%} of the {noun}; the mean adjusted Rand index between the "
            f"original labels and those of the refits was {results.stability.overall:.2f}."
        )
    return " ".join(sentences)


def _data(results: Results, noun: str, entries: str) -> list[str]:
    model, samples, study = results.model, results.samples, results.study
    sentences = [
        f"We clustered {len(samples.x):,} {noun} of {dimensions(samples.x.shape[1:])} {entries} "
        f"with torchdeem {__version__} (random seed {model.random_state}), which builds on the "
        "tensor normal mixture and the doubly-enhanced EM algorithm (DEEM) of Mai et al. (2022)."
    ]
    if (reference := study.reference) is not None:
        sentences.append(
            f"The {reference.controls.sum():,} {noun} whose {reference.column} is "
            f"{reference.level} were the controls, and subtypes were sought among the other "
            f"{(~reference.controls).sum():,}."
        )
    if samples.mask is not None:
        sentences.append(f"Only the {samples.mask.sum():,} {entries} within a mask were used.")
    if model.missing == "impute":
        how = "under the model" if reference is None else "by their means during the fit"
        sentences.append(f"Any missing values were imputed {how}.")
    if study.covariates:
        rest = "cluster means" if reference is None else "subtypes and severities"
        sentences.append(
            f"Linear effects of {_listed([*study.covariates])} were estimated jointly with the "
            f"{rest}."
        )
    return sentences


def _search(results: Results, entries: str) -> list[str]:
    model, noun = results.model, results.noun
    if isinstance(model.n_clusters, int | str):
        choice = "chosen from the data as" if model.n_clusters == "auto" else "fixed at"
    else:
        choice = f"chosen among {_spanned(sorted(model.n_clusters))} as"
    sentences = [f"The number of {noun}s was {choice} {model.n_clusters_}."]
    if model.n_clusters_ == 1 and results.study.controls is None:
        return sentences
    if not isinstance(model.init, str):
        sentences.append("The search started from given labels.")
    how = _SEARCHES.get(search_of(model), "by the default search")
    sentences.append(f"The {noun}s were found {how}.")
    if used := int(model.support_.sum()):
        penalty = f" (group lasso, λ = {model.penalty_:.3g})" if model.penalty_ else ""
        sentences.append(f"The linear rule that assigns them{penalty} used {used:,} {entries}.")
    return sentences


def _test(results: Results, test: Significance, noun: str, entries: str) -> list[str]:
    sentences, others = [], "the rest" if test.p_reference is None else "the controls"
    if test.p_reference is not None and len(test.held_out_scores):
        p = spell_p(test.p_reference)
        sentences.append(f"Patients were compared with controls by a permutation test ({p}).")
    if test.test in _TESTS:
        sentences.append(
            f"The search was repeated three times, each without a third of the {noun}. On those "
            f"held out, each pair of {results.noun}s was tested {_TESTS[test.test]}, and the "
            f"largest p-value was taken ({spell_p(test.p_value)})."
        )
    if results.verdict.kind == "positive":
        sentences.append(
            f"Each {results.noun} was then compared with {others} by Welch's test, at a false "
            f"discovery rate of 5% (Benjamini–Hochberg): {int(test.differs.sum()):,} {entries} "
            f"differed. Effects are in pooled within-{results.noun} standard deviations, and were "
            f"measured on the {noun} that defined the {results.noun}s, which can inflate them."
        )
    return sentences


def _spanned(counts: list[int]) -> str:
    unbroken = len(counts) == counts[-1] - counts[0] + 1 > 2
    return f"{counts[0]} to {counts[-1]}" if unbroken else _listed([*map(str, counts)])


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
