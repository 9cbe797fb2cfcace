"""A paragraph that says what was done, for the methods of a paper."""

from .. import __version__
from .._readers.wording import counted, dimensions
from ..metrics import _SUBSAMPLE_SHARE
from .results import Results

REFERENCE = (
    "Qing Mai, Xin Zhang, Yuqing Pan and Kai Deng. A Doubly-Enhanced EM Algorithm for Model-Based "
    "Tensor Clustering."
)


def describe_methods(results: Results) -> str:
    model, samples = results.model, results.samples
    noun, entries = ("samples", "entries") if samples.nifti is None else ("scans", "voxels")
    algorithm = "as published" if model.method == "paper" else "in its default variant"
    sentences = [
        f"We clustered {len(samples.x):,} {noun} of {dimensions(samples.x.shape[1:])} {entries} "
        f"with torchdeem {__version__}, which fits a tensor normal mixture by the doubly-enhanced "
        f"EM algorithm (DEEM) of Mai et al., {algorithm} (random seed {model.random_state})."
    ]
    if samples.mask is not None:
        sentences.append(f"Only the {samples.mask.sum():,} {entries} within a mask were used.")
    if model.missing == "impute":
        sentences.append("Any missing values were imputed under the model.")
    if results.study.covariates:
        sentences.append(
            f"Linear effects of {_listed([*results.study.covariates])} were estimated jointly "
            "with the cluster means."
        )
    if isinstance(model.n_clusters, int | str):
        choice = "chosen from the data as" if model.n_clusters == "auto" else "fixed at"
    else:
        choice = f"chosen among {_spanned(sorted(model.n_clusters))} as"
    sentences.append(f"The number of clusters was {choice} {model.n_clusters_}.")
    if (origin := model._reason.partition("; ")[0]).startswith("found "):
        sentences.append(f"The clusters were {origin}.")
    if used := int(model.support_.sum()):
        penalty = f"group lasso, λ = {model.penalty_:.3g}" if model.penalty_ else "no penalty"
        sentences.append(
            f"The rule that assigns the clusters ({penalty}; covariance shrinkage "
            f"{model.shrinkage_:.2g}) used {used:,} {entries}, in "
            f"{counted(len(results.regions.peaks), 'connected region')}. Effects are differences "
            "between one cluster and the rest in pooled within-cluster standard deviations. They "
            "were measured on the data that defined the clusters, so they are descriptive and "
            "support no test of significance."
        )
    if results.stability is not None:
        sentences.append(
            f"To assess stability, the fit was repeated from scratch, with the same number of "
            f"clusters, on {counted(results.refits or 0, 'random subsample')} of "
            f"{_SUBSAMPLE_SHARE:.0%} of the {noun}; the mean adjusted Rand index between the "
            f"original labels and those of the refits was {results.stability.overall:.2f}."
        )
    return " ".join(sentences)


def _spanned(counts: list[int]) -> str:
    unbroken = len(counts) == counts[-1] - counts[0] + 1 > 2
    return f"{counts[0]} to {counts[-1]}" if unbroken else _listed([*map(str, counts)])


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
