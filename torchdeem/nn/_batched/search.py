"""Each problem's partition: that of the sparse EM or of k-means, whichever has the better BIC."""

from dataclasses import replace

import torch
from torch import Tensor

from .problems import Frame, Problems
from .race import Winner, raced
from .starts import dense_labels, sparse_labels

_SCREENED = 32  # the widest entries of a longer vector, among which a sparse rule is sought


def search(
    problems: Problems, k: int, n_iter: int, seed: int
) -> tuple[Tensor, Winner | None, Tensor]:
    """Return the (B, n) labels, the best sparse candidates, and where (B,) those have won."""
    dense, p = dense_labels(problems, k, seed), problems.x.shape[2]
    if k == 1:
        return dense, None, dense[:, 0] > 0
    near, kept = problems, None
    if problems.dims == (p,) and p > _SCREENED:
        kept = problems.squares().topk(_SCREENED).indices
        near = problems.narrowed(kept)
    frame = Frame.of(near)
    starts = torch.cat([dense[:, None], sparse_labels(near, frame, k, seed)], 1)
    sparse = raced(near, frame, starts, k, p, n_iter)

    partial = frame.partial
    if kept is not None:
        sparse = replace(sparse, entries=kept.gather(1, sparse.entries))
        precisions = (problems.n[:, 0] / problems.squares()).nan_to_num(0, 0)
        partial = replace(problems, x=problems.x * precisions[:, None])
    rival, dispersion = _dense_bic(problems, partial, problems.members(dense[:, None], k))
    wins = (sparse.deviance / dispersion + sparse.price < rival) & sparse.used.any(1)
    return sparse.labels.where(wins[:, None], dense), sparse, wins


def _dense_bic(problems: Problems, partial: Problems, members: Tensor) -> tuple[Tensor, Tensor]:
    """Score `members` (B, 1, K, n) for a faint signal in every entry, with normal means on each.

    Also returns the dispersion: how many times more the rows' squared distances from their means
    vary than the model allows. Evidence that rests on the model is worth that much less.
    """
    (n, p), k = (problems.n[:, 0, 0], problems.x.shape[2]), members.shape[2]
    found, slopes = problems.summarize(members), partial.summarize(members).means[:, 0]
    sizes, products = found.sizes[:, 0], found.means[:, 0] * slopes
    between = (sizes[:, None] @ products)[:, 0] / n[:, None]
    if len(problems.dims) == 1:  # An entry's variance then includes that between the clusters.
        between = -(1 - between).clamp_min(1e-6).log()
    ratio = (between.sum(1) * n / (p * (k - 1))).clamp_min(1)
    entropy = torch.special.entr(sizes / n[:, None]).sum(1) * n

    logits = problems.logits(slopes, products.sum(2) / -2)
    lengths = (problems.x[..., None, :] @ partial.x[..., None]).flatten(1)
    own = lengths - 2 * (logits * members).sum((1, 2))
    relative = own / (own.sum(1, keepdim=True) / n[:, None]) - 1
    dispersion = (relative.square() * problems.weight[:, 0]).sum(1) / n * (p / 2)
    return 2 * entropy - p * (k - 1) * (ratio - 1 - ratio.log()), dispersion.clamp_min(1)
