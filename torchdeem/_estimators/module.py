"""The `nn.Module` that holds a fit, beside whatever else a subclass owns."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._algebra.modes import Dims
from .._data.coding import Coding
from .._data.names import Axes, Names
from .._errors import not_fitted
from ..nn._tensors import never_half, require_unrounded
from . import details, maps, state, wrappers
from .details import Detail
from .labels import LabelsAttribute

_OPTIONAL = {"covariate_effects_", "reference_mean_"}
_UNSAVED = {"labels_", "alternatives_"}
_FITTED = {*details.NAMES, "weights_", "means_", "center_"} | _UNSAVED | _OPTIONAL
_CURES = {"labels_": "Use predict(X).", "alternatives_": "Fit the model again."}
_UNPICKLED = {"_lent", "_mirror", "_memory"}
_AFTER_LOADING = (
    "Loaders such as from_pretrained drop a fit. After them, pass the checkpoint's tensors to "
    "load_state_dict(strict=False); or use torchdeem.nn.OnlineDEEM, which they do load."
)
_DEFAULT_CLUSTERS = 2
_RULE = {"coef_", "intercept_"}


class FittedModule(wrappers.LateBuffers):
    """A module whose buffers appear with a fit. It stores and moves them, and computes nothing."""

    weights_: Tensor
    means_: Tensor
    center_: Tensor
    coef_: Tensor
    intercept_: Tensor
    covariate_effects_: Tensor | None
    reference_mean_: Tensor | None
    labels_ = LabelsAttribute()
    alternatives_: list[dict[str, Any]]
    n_clusters_ = Detail[int]()
    penalty_ = Detail[float]()
    shrinkage_ = Detail[float]()
    n_iter_ = Detail[int]()
    converged_ = Detail[bool]()
    candidates_ = Detail[list[dict[str, Any]]]()
    n_samples_seen_ = Detail[float]()
    method_ = Detail[str | None]()  # None if from before version 4
    _reason = Detail[str]()
    _fixed_rule = Detail[bool]()  # whether it allows for what the mixture cannot
    _feature_names = Detail[list[str] | None]()
    _axis_labels = Detail[Axes | None]()
    _distance_quantiles = Detail[list[float] | None]()  # None if from before version 3
    _covariate_coding = Detail[Coding | None]()
    # How files became X, as plain JSON that a front end keeps here. None if from version 1.
    _input_format = Detail[dict[str, Any] | None]()
    _features = Detail[maps.Record | None]()
    _axes: Tensor
    _fit_mask: Tensor
    _gave_numpy: bool

    def __init__(self) -> None:
        super().__init__()
        # Follows `.to()`, so that a state dict knows where to load before there are buffers.
        self._place = torch.empty(0, dtype=torch.float32, device="cpu")
        # Such a loader fills in only the tensors that a new module has, and this has none.
        self._built_for_loading = torch.empty(0).is_meta

    @property
    def mask_(self) -> Tensor | None:
        """The entries that have a say, if not all do."""
        self._require_fit()
        return self._fit_mask > 0 if "_fit_mask" in self._buffers else None

    @property
    def features_(self) -> nn.Module | None:
        """The map that each sample goes through first, if there is one."""
        self._require_fit()
        return self._modules.get(maps.NAME)

    @property
    def _sample_shape(self) -> Dims:
        """The shape of a sample as the user passes it, before any map."""
        return tuple(self.center_.shape if self._features is None else self._features["shape"])

    @property
    def n_features_in_(self) -> int:
        """The size of the first mode, which scikit-learn calls the number of features."""
        return self._sample_shape[0]

    @property
    def _names(self) -> Names:
        return Names(self._feature_names, self._axis_labels)

    def __sklearn_is_fitted__(self) -> bool:
        return "center_" in self._buffers

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            failed = getattr(type(self), name, None)
            if isinstance(failed, property) and not isinstance(failed, details.Detail):
                return failed.fget(self)  # Its own error says more than torch's.
            if name == details.KEY and self.__sklearn_is_fitted__():
                return details.lend(vars(self))  # torch looks up a state dict's keys as attributes.
            if (name in _FITTED or name in _RULE) and name not in self._buffers:
                self._require_fit()
                if name in _OPTIONAL:
                    return None
                if name in _RULE:
                    raise AttributeError(f'With covariance="separate", there is no {name}.')
                raise AttributeError(f"{name} is not kept in saved models. {_CURES.get(name, '')}")
            return super().__getattr__(name)

    def _require_fit(self) -> None:
        if "center_" not in self._buffers:
            error = not_fitted(type(self).__name__)
            if vars(self).get("_built_for_loading"):
                error.args = (f"{error} {_AFTER_LOADING}",)
            raise error

    def _fitted(self, dtype: torch.dtype = torch.float32) -> state.Fitted:
        """The fitted model, in `dtype` or its own, whichever is wider."""
        self._require_fit()
        require_unrounded(self.center_, type(self).__name__)
        return state.from_buffers(
            self._buffers, state.working_dtype(self.center_.dtype, dtype, self.center_.device)
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        fn = never_half(fn)
        if fn(self._place.float()).is_mps:  # It has no float64.
            self.float()
        before, self._place = self._place, fn(self._place)
        if (before.device, before.dtype) != (self._place.device, self._place.dtype):
            vars(self).pop("_memory", None)  # A stream goes on from the model alone.
        if "labels_" in self.__dict__:
            self.labels_ = vars(self)["labels_"].to(self._place.device)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.__sklearn_is_fitted__():
            destination[prefix + details.KEY] = details.lend(vars(self))

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        with self.register_load_state_dict_pre_hook(_load_fit):  # After the user's own.
            super()._load_from_state_dict(*arguments, **options)

    def __getstate__(self) -> dict[str, Any]:
        details.take_back(vars(self))
        values = super().__getstate__()
        return {name: value for name, value in values.items() if name not in _UNPICKLED}

    def __setstate__(self, values: dict[str, Any]) -> None:
        super().__setstate__(details.ADDED | values if "n_clusters_" in values else values)
        details.mirror(vars(self))

    def _follow(self, source: "FittedModule") -> None:
        """Take the Python values of the fit of `source`, if any, and buffers of the same shapes."""
        if not source.__sklearn_is_fitted__():
            return
        ours, theirs = fitted_buffers(self), fitted_buffers(source)
        if [(n, b.shape) for n, b in ours.items()] != [(n, b.shape) for n, b in theirs.items()]:
            ours = {name: state.ordinary(b.to(self._place.device)) for name, b in theirs.items()}
        values = {name: getattr(source, name) for name in details.NAMES}
        if _outline(self) != _outline(source):
            values[maps.NAME] = copy.deepcopy(source.features_)
        install(self, ours, values)


def _outline(module: FittedModule) -> Any:
    """Return what tells whether two models' maps can be averaged: their kind and their shapes."""
    if (features := module._modules.get(maps.NAME)) is None:
        return None
    shapes = [tensor.shape for tensor in features.state_dict().values()]
    return module._features, getattr(features, "modes_", None), shapes


def fitted_buffers(module: FittedModule) -> dict[str, Tensor]:
    """The buffers that the fit made, without those of a subclass."""
    return {name: b for name, b in module.named_buffers(recurse=False) if name in state.BUFFERS}


def install(module: FittedModule, buffers: dict[str, Tensor], values: dict[str, Any]) -> None:
    """Replace the whole fitted state in one step, which an interrupt cannot split.

    The feature map stays as it is unless it is among the `values`.
    """
    values, children = dict(values), dict(module._modules)
    if (features := values.pop(maps.NAME, children.pop(maps.NAME, None))) is not None:
        children[maps.NAME] = features
    details.take_back(vars(module))
    stale = {*_UNSAVED, "_early_rows", "_early_covariates", "_memory"} - values.keys()
    others = {name: b for name, b in module._buffers.items() if name not in state.BUFFERS}
    place = state.ordinary(buffers["center_"].new_empty(0))
    vars(module).update(values, _buffers=others | buffers, _modules=children, _place=place)
    details.mirror(vars(module))
    for name in stale:
        vars(module).pop(name, None)


def _load_fit(
    module: FittedModule,
    state_dict: dict[str, Any],
    prefix: str,
    metadata: dict[str, Any],
    strict: bool,
    missing_keys: list[str],
    unexpected_keys: list[str],
    errors: list[str],
) -> None:
    """A pre-hook that installs the fit in `state_dict`, of any shape, whole or not at all.

    It leaves the module's own buffers in their stead, so torch has only the rest to load.
    """
    names = [name for name in (*state.BUFFERS, details.KEY) if prefix + name in state_dict]
    if not names:
        return
    given = {name: state_dict.pop(prefix + name) for name in names}
    try:
        buffers, values = state.decode(given)
        features = _stored_map(module, values["_features"], state_dict, prefix, buffers["center_"])
    except ValueError as error:
        errors.append(f"Cannot load the state of {type(module).__name__}: {error}.")
    else:
        unexpected_keys += [prefix + name for name in names if name not in (*buffers, details.KEY)]
        center, place = buffers["center_"], module._place
        assign = metadata.get("assign_to_params_buffers") or place.is_meta
        device = center.device if assign else place.device
        dtype = max(place.dtype, center.dtype, key=lambda kind: kind.itemsize)
        moved = {name: state.ordinary(b.to(device, dtype)) for name, b in buffers.items()}
        if features is not None and values["_features"]["kind"] != "module":
            features.to(device)
        install(module, moved, values | {maps.NAME: features})
        _adopt_count(module)
        if vars(module).get("features", False) is None:  # A refit should use the same map.
            vars(module)["features"] = features
    state_dict.update({prefix + name: b for name, b in fitted_buffers(module).items()})


def _stored_map(
    module: FittedModule, record: Any, state_dict: dict[str, Any], prefix: str, center: Tensor
) -> nn.Module | None:
    """Return the map of the fit in `state_dict`. torch goes on to load it as any submodule."""
    if record is None:
        return None
    prefix += f"{maps.NAME}."
    own = {key.removeprefix(prefix): t for key, t in state_dict.items() if key.startswith(prefix)}
    try:
        return maps.restored(record, own, vars(module).get("features"), tuple(center.shape))
    except (KeyError, TypeError) as error:
        raise ValueError("the record of its feature map is damaged") from error


def _adopt_count(module: FittedModule) -> None:
    """Let the default `n_clusters` follow a loaded fit, or a refit would silently find fewer."""
    asked = vars(module).get("n_clusters")
    if type(asked) is int and asked == _DEFAULT_CLUSTERS < module.n_clusters_:
        vars(module)["n_clusters"] = module.n_clusters_
