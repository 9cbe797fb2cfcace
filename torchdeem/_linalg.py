"""Decompositions and a dtype that Apple's MPS lacks. Their matrices are small, so a CPU serves."""

import torch
from torch import Tensor


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if _is_mps(device) else torch.float64


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of a symmetric matrix, ascending, and their vectors."""
    values, vectors = torch.linalg.eigh(_decomposable(matrix))
    return values.to(matrix.device), vectors.to(matrix.device)


def eigvalsh(matrix: Tensor) -> Tensor:
    return torch.linalg.eigvalsh(_decomposable(matrix)).to(matrix.device)


def orthonormal(columns: Tensor) -> Tensor:
    """The Q of a QR decomposition."""
    return torch.linalg.qr(_decomposable(columns)).Q.to(columns.device)


def _decomposable(matrix: Tensor) -> Tensor:
    return matrix.cpu() if _is_mps(matrix.device) else matrix


def _is_mps(device: torch.device) -> bool:
    return device.type == "mps"
