"""Methods that only a model with a linear rule has, so that `hasattr` tells scikit-learn."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class _RuleMethod:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __get__(self, model: Any, owner: type | None = None) -> Callable[..., Any]:
        if model is None:
            return self._function
        if not model._has_rule():
            raise AttributeError('With covariance="separate", there is no transform.')
        return self._function.__get__(model)


def needs_rule(function: Function) -> Function:
    """Hide a method from models without a rule. On the class it stays a plain function."""
    return cast(Function, _RuleMethod(function))
