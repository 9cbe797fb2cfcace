"""scikit-learn's estimator protocol, without scikit-learn."""

import inspect
from typing import Any, TypeVar

Self = TypeVar("Self", bound="ScikitProtocol")


class ScikitProtocol:
    """The constructor's arguments are attributes of the same names."""

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]
        return {parameter.name: parameter.default for parameter in parameters}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, by name."""
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self: Self, **params: Any) -> Self:
        """Change arguments for the next fit."""
        if unknown := [name for name in params if name not in self._defaults()]:
            raise ValueError(
                f"{type(self).__name__} has no argument {unknown[0]!r}. It takes "
                f"{', '.join(self._defaults())}."
            )
        for name, value in params.items():
            setattr(self, name, value)
        return self

    def _changed_params(self) -> str:
        shown = []
        for name, default in self._defaults().items():
            value = getattr(self, name)
            if name == "n_clusters" or type(value) is not type(default) or value != default:
                sized = hasattr(value, "__len__") and getattr(value, "ndim", None) != 0
                long = sized and not isinstance(value, range) and len(value) > 12
                shown.append(f"{name}=<{len(value)} values>" if long else f"{name}={value!r}")
        return ", ".join(shown)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type="clusterer",
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(preserves_dtype=["float64", "float32"])
            if hasattr(self, "transform")
            else None,
            input_tags=InputTags(
                three_d_array=True, allow_nan=getattr(self, "missing", None) == "impute"
            ),
        )
