"""Where clusters differ, entry by entry, and whether patients differ from controls at all."""

import numpy as np
import torch
from torch import Tensor

from .._data.source import Chunk, Source
from .._search.controls import prepared, views_of
from .._search.gap.cuts import standardised
from .._search.labels import indicators
from .._search.settings import Settings

_RATE = 0.05  # of false discoveries
_PERMUTATIONS = 999


def entry_tests(
    rows: Source, labels: Tensor, k: int, controlled: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Effects (K, p), and where Welch's test and Benjamini and Hochberg's rule find them.

    Each cluster is compared with all others, or with the controls, whose label is -1.
    """
    from scipy.stats import false_discovery_control, t

    def first(chunk: Chunk) -> list[Tensor]:
        members = chunk.weigh(indicators(labels[chunk.rows] + 1, k + 1, chunk.x.dtype))
        return [
            members.sum(1, keepdim=True),
            members.square().sum(1, keepdim=True),
            members @ chunk.x,
        ]

    def second(chunk: Chunk) -> list[Tensor]:
        members = chunk.weigh(indicators(own := labels[chunk.rows] + 1, k + 1, chunk.x.dtype))
        return [members @ (chunk.x - centres[own]).square_()]

    totals, squared, sums = rows.sum(first)
    centres = sums / totals.clamp_min(1e-30)
    parts = totals, squared, centres, rows.sum(second)[0]
    sizes, repeats, means, scatter = (part.cpu().double().numpy() for part in parts)
    effects, differs = np.zeros((k, rows.p)), np.zeros((k, rows.p), bool)
    live = scatter.sum(0) + np.square(means).sum(0) > 0
    spread = np.sqrt(scatter.sum(0) / sizes.sum())[live]
    for cluster in range(1, k + 1):
        others = np.arange(k + 1) == 0 if controlled else np.arange(k + 1) != cluster
        size = sizes[others].sum()
        if not (size and sizes[cluster] and live.any()):
            continue
        counts = np.array(
            [sizes[cluster, 0] ** 2 / repeats[cluster, 0], size**2 / repeats[others].sum()]
        )
        theirs = sizes[others, 0] @ means[others] / size
        around = scatter[others].sum(0) + sizes[others, 0] @ np.square(means[others] - theirs)
        difference, free = (means[cluster] - theirs)[live], (counts[:, None] - 1).clip(1e-9)
        errors = np.stack([scatter[cluster] / sizes[cluster], around / size])[:, live] / free
        floor = 1e-6 * np.abs(difference) + 1e-300
        welch = errors.sum(0) ** 2 / (errors**2 / free).sum(0).clip(1e-300)
        p = 2 * t.sf(np.abs(difference) / np.sqrt(errors.sum(0)).clip(floor), welch.clip(1))
        effects[cluster - 1, live] = difference / spread.clip(floor)
        differs[cluster - 1, live] = false_discovery_control(p) <= _RATE
    return effects, differs


def against_controls(source: Source, settings: Settings) -> float:
    """A permutation test of how well any view, or any one filter, tells who is a control."""
    views, controls = views_of(prepared(source, settings)[0], settings.generator)
    design, n = views.rows.design, len(controls)
    draws = torch.rand(
        _PERMUTATIONS, n, generator=settings.generator, dtype=torch.float32, device="cpu"
    )
    target = controls.to(design.dtype)
    target = target - target @ design.T @ design
    targets = torch.cat([target[None], target[draws.argsort(1).to(design.device)]])
    targets = standardised(targets - targets @ design.T @ design)
    fits = [(standardised(targets @ each) * targets).mean(1) for each in views.predict.left_out]
    fits.append(
        torch.cat(
            [(some @ views.filters.responses.T).abs_().amax(1) for some in targets.split(100)]
        )
    )
    statistics = standardised(torch.stack(fits)).amax(0)
    return float((statistics >= statistics[0]).sum()) / len(statistics)
