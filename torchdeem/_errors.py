"""The package's own warning and error classes."""

import functools
import sys


class FitWarning(UserWarning):
    """A fit gave a finite model, but not the one that was asked for.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", FitWarning)
        ...     model = DEEM(2).fit(torch.ones(10, 3))
        >>> str(caught[0].message).split(",")[0]
        'All samples are equal'
    """


class OrderWarning(UserWarning):
    """Results for each sample are in the order of one pass over a loader that shuffles."""


class NotFittedError(ValueError, AttributeError):
    """A fitted model was needed before `fit` had run.

    Examples:
        >>> try:
        ...     DEEM().predict(torch.ones(10, 3))
        ... except NotFittedError:
        ...     print("Fit it first.")
        Fit it first.
    """

    def __reduce__(self) -> tuple[object, ...]:
        return NotFittedError, self.args


def not_fitted(name: str) -> NotFittedError:
    """The error for the estimator `name`. Where scikit-learn is in use, it is also that one's."""
    theirs = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", None)
    kind = NotFittedError if theirs is None else _joined(theirs)
    return kind(f"This {name} is not fitted yet. Call fit(X), or load a fitted state, first.")


@functools.cache
def _joined(theirs: type) -> type[NotFittedError]:
    return type("NotFittedError", (NotFittedError, theirs), {})


class UnformedError(ValueError, AttributeError):
    """The covariance of a long vector was needed as a matrix."""


def unformed(p: int) -> UnformedError:
    return UnformedError(
        f"The covariance of a vector of {p:,} entries would take {4 * p**2 / 1e9:,.0f} GB, so it "
        "is not formed. Use variances_ for its diagonal, score_samples(X) for the density, and "
        "sample(n) for draws."
    )
