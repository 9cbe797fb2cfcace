"""Small matrix helpers, and the decompositions and the dtype that Apple's MPS lacks.

The matrices that are decomposed are small, so on MPS the CPU serves for them.
"""

import torch
from torch import Tensor


def widest_dtype(device: torch.device) -> torch.dtype:
    """Return float64, unless the device has none."""
    return torch.float32 if _is_mps(device) else torch.float64


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues of a symmetric matrix, largest first, and their vectors."""
    values, vectors = torch.linalg.eigh(_decomposable(matrix))
    return values.flip(-1).to(matrix.device), vectors.flip(-1).to(matrix.device)


def orthonormal(columns: Tensor) -> Tensor:
    """Return the Q of a QR decomposition."""
    return torch.linalg.qr(_decomposable(columns)).Q.to(columns.device)


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factor, without the wait for the device that its check costs."""
    return torch.linalg.cholesky_ex(matrix).L


def invert_triangle(lower: Tensor) -> Tensor:
    """Invert a lower triangular matrix."""
    return torch.linalg.solve_triangular(lower, identity_like(lower), upper=False)


def diagonal(matrix: Tensor) -> Tensor:
    """Return the diagonal of (..., d, d)."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def mean_diagonal(matrix: Tensor) -> Tensor:
    """Return the mean of the diagonal, as (..., 1, 1)."""
    return diagonal(matrix).mean(-1)[..., None, None]


def add_diagonal(matrix: Tensor, values: Tensor) -> Tensor:
    """Add `values`, of shape (..., d) or (..., 1), to the diagonal of (..., d, d)."""
    return matrix + torch.diag_embed(values.expand(*values.shape[:-1], matrix.shape[-1]))


def identity_like(matrix: Tensor) -> Tensor:
    """Return the identity with the last size, the dtype and the device of `matrix`."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def standardised(values: Tensor) -> Tensor:
    """Give `values` a mean of zero and a mean square of one along their last axis."""
    values = values - values.mean(-1, keepdim=True)
    norms = values.norm(dim=-1, keepdim=True).clamp_min(1e-18)
    return values.mul_(values.shape[-1] ** 0.5 / norms)


def _decomposable(matrix: Tensor) -> Tensor:
    return matrix.cpu() if _is_mps(matrix.device) else matrix


def _is_mps(device: torch.device) -> bool:
    return device.type == "mps"
