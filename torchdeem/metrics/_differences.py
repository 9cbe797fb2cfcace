"""Where groups differ, by one regression of each entry on the groups and the covariates together.

A test on adjusted data would forget how uncertain the adjustment is. The standard errors are the
sandwich estimate HC2 (MacKinnon and White, 1985), since patients often vary more than controls.
With Satterthwaite's degrees of freedom, two groups without covariates get exactly Welch's test.
"""

import numpy as np

from ._subject_means import SubjectMeans

_RATE = 0.05  # of false discoveries
_ROUNDING = 1e-6  # No standard error is less than this share of its entry's spread.


def compare_groups(
    means: SubjectMeans, groups: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return effects and p-values (count, e) of each group against the controls, or else the rest.

    `groups` (m,) is -1 for controls. Effects are in residual standard deviations. A constant entry
    has the p-value NaN.
    """
    from scipy.stats import t

    members = groups == np.arange(count)[:, None]  # (count, m)
    indicators = np.r_[members, [groups < 0]].T
    design = np.c_[indicators, means.basis()[:, 1:]]
    solver = np.linalg.pinv(design, rcond=1e-8)
    weights = _contrast_weights(indicators.sum(0), design, solver)  # (count, m)
    freedom = (1 - np.einsum("ij,ji->i", design, solver)).clip(1e-9)  # One less the leverage.
    sides = np.stack([members, ~members]) * weights**2  # (2, count, m)

    origin = next(x[0] for subjects, x in means.chunks() if len(subjects))
    coefficients, differences, spread = np.zeros((3, 1, 1))
    for subjects, x in means.chunks():
        x = x - origin  # This makes a constant entry exactly zero.
        coefficients = coefficients + solver[:, subjects] @ x
        differences = differences + weights[:, subjects] @ x
        spread = np.maximum(spread, np.abs(x).max(0, initial=0))
    scatter, variances = np.zeros((2, 1, 1))
    for subjects, x in means.chunks():
        squares = np.square(x - origin - design[subjects] @ coefficients)
        scatter = scatter + squares.sum(0)
        variances = variances + sides[..., subjects] / freedom[subjects] @ squares  # (2, count, e)

    tiny = np.finfo(float).tiny
    floor = np.maximum(_ROUNDING * spread, tiny)
    sizes = sides.sum(2) ** 2 / np.square(sides).sum(2).clip(tiny)  # Kish's effective sizes.
    own_freedom = sizes * (sides @ freedom) / sides.sum(2).clip(tiny)  # (2, count)
    shares = variances / variances.sum(0).clip(tiny)
    satterthwaite = 1 / (shares**2 / own_freedom[..., None].clip(1e-9)).sum(0).clip(1 / len(groups))
    statistics = np.abs(differences) / np.maximum(np.sqrt(variances.sum(0)), floor)
    p_values = 2 * t.sf(statistics, satterthwaite.clip(1))
    p_values[(own_freedom < 0.5).any(0)] = 1  # A group of one subject shows no variance.
    effects = differences / np.maximum(np.sqrt(scatter / len(groups)), floor)
    return effects, np.where(spread > _ROUNDING**2 * np.abs(origin), p_values, np.nan)


def discoveries(p_values: np.ndarray) -> np.ndarray:
    """Return where `p_values` (G, e) are discoveries, so that their union keeps the rate too.

    This is Benjamini and Bogomolov's procedure: Benjamini and Hochberg's rule selects entries by
    Simes' p-value, and then the groups at each entry, at a level cut to the share selected.
    """
    from scipy.stats import false_discovery_control

    found, tested = np.zeros(p_values.shape, bool), ~np.isnan(p_values[0])
    if tested.any():
        adjusted = p_values[:, tested]
        if len(adjusted) > 1:
            adjusted = false_discovery_control(adjusted, axis=0).reshape(adjusted.shape)
        selected = false_discovery_control(adjusted.min(0)) <= _RATE
        found[:, tested] = selected & (adjusted <= _RATE * np.mean(selected))
    return found


def _contrast_weights(sizes: np.ndarray, design: np.ndarray, solver: np.ndarray) -> np.ndarray:
    """Return the weights (G, m) of the subjects in each group's difference from its baseline.

    `sizes` (G + 1,) ends with the controls. The weights are zero for a group that is empty, or
    that the covariates give away, since nothing can be said of it.
    """
    own = np.eye(len(sizes) - 1, len(sizes))
    baseline = np.eye(len(sizes))[-1:] if sizes[-1] else (1 - own) * sizes
    contrasts = np.zeros((len(own), design.shape[1]))
    contrasts[:, : len(sizes)] = own - baseline / baseline.sum(1, keepdims=True).clip(1)
    weights = contrasts @ solver
    estimable = np.isclose(weights @ design, contrasts, atol=1e-6).all(1) & baseline.any(1)
    return weights * np.reshape(estimable, (-1, 1))
