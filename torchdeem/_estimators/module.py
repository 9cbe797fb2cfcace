"""A module whose buffers appear with a fit, and keep their precision."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._errors import not_fitted
from .._records import Model
from . import state

_FITTED = {*state.DETAILS, "weights_", "means_", "covariances_", "center_", "labels_"}
_RULE = {"coef_", "intercept_", "support_"}


def never_half(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A module's `convert` of its tensors, but for a cast below float32."""

    def converted(tensor: Tensor) -> Tensor:
        moved = convert(tensor)
        return (
            tensor.to(moved.device) if moved.is_floating_point() and moved.itemsize < 4 else moved
        )

    return converted


class FittedModule(nn.Module):
    weights_: Tensor
    means_: Tensor
    center_: Tensor
    coef_: Tensor
    intercept_: Tensor
    labels_: Tensor
    n_clusters_: int
    penalty_: float
    shrinkage_: float
    n_iter_: int
    converged_: bool
    candidates_: list[dict[str, Any]]
    n_samples_seen_: float
    _axes: Tensor
    _reason: str
    missing: str
    batch_size: int | None

    def __init__(self) -> None:
        super().__init__()
        # Follows `.to()`, so that a state dict knows where to load before there are buffers.
        self._place = torch.empty(0, dtype=torch.float32, device="cpu")

    @property
    def covariances_(self) -> tuple[Tensor, ...]:
        """One matrix for each mode; their Kronecker product is the covariance."""
        return tuple(getattr(self, name) for name in state.covariance_names(self.center_.ndim))

    @property
    def support_(self) -> Tensor:
        """The entries that the rule uses."""
        return self.coef_.ne(0).any(0)

    @property
    def n_features_in_(self) -> int:
        """The size of the first mode, which scikit-learn calls the number of features."""
        return self.center_.shape[0]

    def __sklearn_is_fitted__(self) -> bool:
        return "center_" in self._buffers

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if (name in _FITTED or name in _RULE) and name not in self._buffers:
                self._require_fit()
                if name in _RULE:
                    raise AttributeError(f'With covariance="separate", there is no {name}.')
                raise AttributeError(f"{name} is not kept in saved models. Use predict(X).")
            return super().__getattr__(name)

    def _require_fit(self) -> None:
        if "center_" not in self._buffers:
            raise not_fitted(type(self).__name__)

    def _model(self, dtype: torch.dtype = torch.float32) -> Model:
        """The fitted model, in `dtype` or its own, whichever is wider."""
        self._require_fit()
        return state.to_model(self._buffers, torch.promote_types(dtype, self.center_.dtype))

    def _install(self, buffers: dict[str, Tensor], values: dict[str, Any]) -> None:
        """Replace the whole fitted state in one step, which an interrupt cannot split."""
        stale = [name for name in ("labels_", "_early_rows") if name not in values]
        place = state.ordinary(buffers["center_"].new_empty(0))
        self.__dict__.update(values, _buffers=buffers, _place=place)
        for name in stale:
            self.__dict__.pop(name, None)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        fn = never_half(fn)
        self._place = fn(self._place)
        if "labels_" in self.__dict__:
            self.labels_ = self.labels_.to(self._place.device)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.__sklearn_is_fitted__():
            details = {name: getattr(self, name) for name in state.DETAILS}
            destination[prefix + state.DETAILS_KEY] = state.encode(details)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        if not own:
            missing_keys += [prefix + name for name in self._buffers]
            return
        try:
            buffers, details = state.decode(own)
        except ValueError as error:
            error_msgs.append(f"Cannot load the state of {type(self).__name__}: {error}.")
            return
        unexpected_keys += [prefix + k for k in own if k not in (*buffers, state.DETAILS_KEY)]
        center = buffers["center_"]
        assign = local_metadata.get("assign_to_params_buffers") or self._place.is_meta
        device = center.device if assign else self._place.device
        dtype = torch.promote_types(self._place.dtype, center.dtype)
        self._install({k: state.ordinary(v.to(device, dtype)) for k, v in buffers.items()}, details)
