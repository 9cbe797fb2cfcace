"""torch's wrappers of modules, which expect buffers that a fit never replaces."""

from functools import partial

from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel

from . import state
from .module import FittedModule, follow


def prepare_wrappers() -> None:
    """Wrappers ask only the outermost module, so a child must step in as that one is wrapped."""
    nn.modules.module.register_module_module_registration_hook(_on_wrapping)


def _on_wrapping(wrapper: nn.Module, name: str, wrapped: nn.Module | None) -> None:
    known = isinstance(wrapper, DistributedDataParallel | AveragedModel)
    if not known or name != "module" or wrapped is None:
        return
    paths = list(_estimators(wrapped))
    if isinstance(wrapper, DistributedDataParallel):
        # On every forward pass it would copy the first rank's buffers over each rank's own fit.
        names = (f"{path}.{name}".lstrip(".") for path in paths for name in state.BUFFERS)
        wrapper.parameters_to_ignore.update(names)
    elif paths and isinstance(wrapper, AveragedModel):
        vars(wrapper)["update_parameters"] = partial(update_average, wrapper)


def update_average(average: AveragedModel, model: nn.Module) -> None:
    """`AveragedModel` pairs buffers by their places, so its copy must first have those of the fit.

    Pickled averages name this function: do not move it.
    """
    pairs = zip(_estimators(average).values(), _estimators(model).values(), strict=False)
    for copy, source in pairs:
        if source.__sklearn_is_fitted__():
            follow(copy, source)
    type(average).update_parameters(average, model)


def _estimators(module: nn.Module) -> dict[str, FittedModule]:
    return {path: each for path, each in module.named_modules() if isinstance(each, FittedModule)}
