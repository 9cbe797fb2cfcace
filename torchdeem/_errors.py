"""The package's own warning and error classes."""


class FitWarning(UserWarning):
    """A fit gave a finite model, but not the one that was asked for."""


class NotFittedError(ValueError, AttributeError):
    """A fitted model was needed before `fit` had run."""
