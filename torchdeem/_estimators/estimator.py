"""A module with the arguments of a fit: all that fitting and prediction need of an estimator."""

import inspect
from typing import Any, TypeVar

import torch

from .._algebra.random import Seed, make_generator
from .._search.choose import FEW
from .._search.settings import Settings
from . import arguments
from .module import FittedModule

Self = TypeVar("Self", bound="Estimator")


def defaults(kind: type) -> dict[str, Any]:
    """The constructor's arguments, which are attributes of the same names."""
    return {name: each.default for name, each in inspect.signature(kind).parameters.items()}


class Estimator(FittedModule):
    """The arguments that `DEEM` and `TensorGMM` share. They are checked when a fit starts."""

    n_clusters: Any
    shrinkage: Any
    init: Any
    n_init: Any
    max_iter: int | None
    tol: float | None
    warm_start: bool
    missing: str
    random_state: Seed
    device: Any
    dtype: torch.dtype | None
    batch_size: int | None
    verbose: bool | str
    batch_key: str | int | None = None  # Older pickles have none of their own.
    features: Any = None  # Only `DEEM` takes it.

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the constructor's arguments, as scikit-learn asks.

        Args:
            deep: Ignored.

        Returns:
            The arguments by name.

        Examples:
            >>> DEEM(3).get_params()["n_clusters"]
            3
        """
        return {name: getattr(self, name) for name in defaults(type(self))}

    def set_params(self: Self, **params: Any) -> Self:
        """Change arguments for the next fit.

        Args:
            **params: Arguments of the constructor.

        Returns:
            This model.

        Examples:
            >>> DEEM().set_params(n_clusters=4)
            DEEM(n_clusters=4)
        """
        names = defaults(type(self))
        if unknown := [name for name in params if name not in names]:
            raise ValueError(
                f"{type(self).__name__} has no argument {unknown[0]!r}. It takes "
                f"{', '.join(names)}."
            )
        for name, value in params.items():
            setattr(self, name, value)
        return self

    def _changed_params(self) -> str:
        shown = []
        for name, default in defaults(type(self)).items():
            value = getattr(self, name)
            if name == "n_clusters" or type(value) is not type(default) or value != default:
                sized = hasattr(value, "__len__") and getattr(value, "ndim", None) != 0
                long = sized and not isinstance(value, range | torch.nn.Module) and len(value) > 12
                shown.append(f"{name}=<{len(value)} values>" if long else f"{name}={value!r}")
        return ", ".join(shown)

    def _algorithm(self) -> str:
        """Name the algorithm, as `Settings` does."""
        raise NotImplementedError

    def _settings(self) -> Settings:
        """The checked arguments."""
        arguments.choice("missing", self.missing, ("error", "impute"))
        arguments.choice("warm_start", self.warm_start, (False, True))
        if type(self.verbose) is not int:  # As in scikit-learn, any level turns it on.
            arguments.choice("verbose", self.verbose, ("auto", False, True))
        if isinstance(self.init, str) or self.init is None:
            arguments.choice("init", self.init, ("auto", "kmeans", "graph", "scan"))
        clusters = arguments.clusters(self.n_clusters)
        settings = Settings(
            clusters=clusters or FEW,
            algorithm=self._algorithm(),
            automatic=not clusters,
            generator=make_generator(self.random_state),
            shrinkage=arguments.optional(arguments.number, "shrinkage", self.shrinkage, 1),
            init=self.init if isinstance(self.init, str) else "auto",
            n_init=arguments.optional(arguments.whole, "n_init", self.n_init) or 1,
            max_iter=arguments.optional(arguments.whole, "max_iter", self.max_iter),
            tol=arguments.optional(arguments.number, "tol", self.tol),
        )
        if len(clusters) != 1 and not isinstance(self.init, str):
            raise ValueError(
                'Starting labels as init need a single n_clusters, not a range or "auto".'
            )
        return settings
