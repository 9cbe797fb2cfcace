"""Samples of unit length."""

from typing import Any

import torch
from torch import Tensor, nn

from ._base import floating


class Normalize(nn.Module):
    """Give each sample unit length, so that distances depend on the cosine alone.

    Embeddings need this where their lengths differ. A sample of zeros stays as it is.

    Shape:
        (n, p1, ..., pM) to (n, p1, ..., pM).

    Examples:
        >>> Normalize()(torch.tensor([[3.0, 4.0], [0.0, 0.0]]))
        tensor([[0.6000, 0.8000],
                [0.0000, 0.0000]])
    """

    def forward(self, X: Tensor) -> Tensor:
        """Divide each sample by its Euclidean norm."""
        x = floating(X, self)
        rows, tiny = x.flatten(1), torch.finfo(x.dtype).tiny
        # The squares of very large or very small entries would overflow or vanish.
        rows = rows / rows.detach().abs().amax(1, keepdim=True).clamp_min(tiny)
        return nn.functional.normalize(rows, dim=1).view(x.shape)

    def _arguments(self) -> dict[str, Any]:
        """Return what makes a map like this one, which is nothing."""
        return {}
