"""Principal components of a sample, from a few passes over it."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._data.source import Chunk, Source
from ..._linalg import eigh, orthonormal

_EXACT = 400  # entries or rows, up to which all their inner products are decomposed
_SKETCH = 2**23  # numbers


def principal_scores(sample: Source, count: int, generator: torch.Generator) -> Tensor:
    """Coordinates on the leading components, largest first: `count`, or all if that is as cheap."""
    x = sample.held
    if x is not None and sample.p <= min(sample.n, _EXACT):
        return x @ eigh(_weighted(x, sample) @ x)[1].flip(1)
    if x is not None and sample.n <= _EXACT:
        return _from_gram(x @ x.T, sample.per_row.weight)[:, :count]
    if sample.held is None and sample.p > 2 * (size := _SKETCH // sample.n):
        sample = _sketched(sample, size, generator)
    width = min(count + 10, sample.p, sample.n)
    draws = torch.randn(sample.n, width, generator=generator, dtype=torch.float32, device="cpu")
    scores = draws.to(sample.device, sample.dtype)
    for _ in range(3 if width < min(sample.p, sample.n, _EXACT // 2) else 1):
        loadings = sample.combine(_weighted(scores, sample)).T
        scores = _projected(sample, orthonormal(loadings))
    return scores @ eigh(_weighted(scores, sample) @ scores)[1].flip(1)[:, :count]


def _from_gram(gram: Tensor, weight: Tensor | None) -> Tensor:
    """Classical scaling. Rows of no weight get their place, but have no say in the axes."""
    roots = torch.ones_like(gram[0]) if weight is None else weight.sqrt()
    values, vectors = eigh(gram * roots * roots[:, None])
    real = values > values[-1] * 10 * torch.finfo(gram.dtype).eps
    return (gram * roots @ (vectors * values.rsqrt().where(real, 0))).flip(1)


def _weighted(scores: Tensor, sample: Source) -> Tensor:
    return scores.T if sample.per_row.weight is None else scores.T * sample.per_row.weight


def _projected(sample: Source, basis: Tensor) -> Tensor:
    return sample.map(lambda chunk: chunk.x @ basis)


def _sketched(sample: Source, size: int, generator: torch.Generator) -> Source:
    """Rows folded to `size` entries with random signs, which nearly keeps their distances."""
    signs = torch.randint(2, (sample.p,), generator=generator, device="cpu") * 2 - 1
    signs = signs.to(sample.device, sample.dtype)

    def folded(chunk: Chunk) -> Tensor:
        padded = torch.nn.functional.pad(chunk.x * signs, (0, -sample.p % size))
        return padded.view(len(padded), -1, size).sum(1)

    return replace(sample, held=sample.map(folded), dims=(size,))
