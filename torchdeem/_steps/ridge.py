"""A linear rule on a few hundred entries, under their own covariance, however it is shaped."""

import torch
from torch import Tensor

from .._records import Rule
from .._spectrum import Eigen
from .discriminant import contrasts, discriminants, refit_in_span
from .m_step import normalised, weighted_sums

_RIDGES = (0.003, 0.03, 0.3, 3.0)  # multiples of the entries' mean variance
_ROUNDS = 4


def ridge_rule(
    x: Tensor, labels: Tensor, k: int, weight: Tensor | None = None, known: Tensor | None = None
) -> Rule:
    """EM for a shrunken discriminant of `x` (n, w), from `labels` (n,).

    Every row is scored as if it had been left out: that chooses the ridge, and keeps the row from
    holding on to a wrong label. Labels that are `known` (not -1) stay.
    """
    weight = torch.ones_like(x[:, 0]) if weight is None else weight
    weight, clusters = weight / weight.sum(), torch.arange(k, device=x.device)[:, None]
    center, roots = weight @ x, weight.sqrt()
    rows = (x - center) * roots[:, None]
    spectrum = Eigen.of_columns(rows) if len(x) > x.shape[1] else Eigen.of(rows @ rows.T)
    values, basis = spectrum.values, spectrum.basis
    ridges = x.new_tensor(_RIDGES)[:, None] * (values.sum() / x.shape[1]).clamp_min(1e-18)
    kept = values / (values + ridges)  # (ridges, r)
    own = (1 - weight - kept @ basis.T.square()).clamp_min(0.01)[:, None]
    shares = (labels == clusters).to(x.dtype)[None]
    for _ in range(_ROUNDS):
        sizes = (shares @ weight).clamp_min(1e-9)
        coding = contrasts(sizes)
        target = coding[0] @ shares[0] * roots  # (K - 1, n)
        along = target @ basis
        missed = (target - (along * kept[:, None]) @ basis.T) / own
        best = missed.square().sum((1, 2)).argmin()[None]
        scores = (target - missed[best][0]) / roots.clamp_min(1e-18)
        mix, intercept = _calibrated(scores, shares, weight, coding)
        logits = (mix @ scores).add_(intercept[..., None])
        if known is not None:
            logits.masked_fill_((known >= 0) & (known != clusters), -torch.inf)
        shares = logits.softmax(1)
    coef = mix @ (along / (values + ridges[best]) @ basis.T @ rows)
    return Rule(coef, intercept - coef @ center)


def _calibrated(
    scores: Tensor, shares: Tensor, weight: Tensor, coding: Tensor
) -> tuple[Tensor, Tensor]:
    """The discriminant (1, K, K - 1) of `scores` (K - 1, n), and its intercepts (1, K)."""
    sizes, means = normalised(*weighted_sums(scores.T, shares * weight), 1.0)
    total = (scores * weight) @ scores.T
    within = total * 1.001 - (means.mT * sizes[:, None]) @ means
    mix = refit_in_span((coding * sizes[:, None]) @ means, within)
    return discriminants(coding, mix, sizes, means, sizes)
