"""torch's wrappers of modules, which expect buffers that a fit never replaces."""

from functools import cache, partial
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel

from . import maps, state


class LateBuffers(nn.Module):
    """A module whose buffers appear with a fit. The first one, made or unpickled, adds the hook."""

    def __init__(self) -> None:
        super().__init__()
        _install_hook()

    def __setstate__(self, values: dict[str, Any]) -> None:
        super().__setstate__(values)
        _install_hook()

    def _follow(self, source: Any) -> None:
        """Get buffers of the shapes that those of `source` have."""
        raise NotImplementedError


@cache
def _install_hook() -> None:
    """Wrappers ask only the outermost module, so a child must step in as that one is wrapped."""
    nn.modules.module.register_module_module_registration_hook(_on_wrapping)


def _on_wrapping(wrapper: nn.Module, name: str, wrapped: nn.Module | None) -> None:
    known = isinstance(wrapper, DistributedDataParallel | AveragedModel)
    if not known or name != "module" or wrapped is None:
        return
    paths = list(_estimators(wrapped))
    if isinstance(wrapper, DistributedDataParallel):
        # On every forward pass it would copy the first rank's buffers over each rank's own fit.
        buffers = (*state.BUFFERS, *maps.BUFFERS)
        names = (f"{path}.{name}".lstrip(".") for path in paths for name in buffers)
        wrapper.parameters_to_ignore.update(names)
    elif paths and isinstance(wrapper, AveragedModel):
        vars(wrapper)["update_parameters"] = partial(update_average, wrapper)


def update_average(average: AveragedModel, model: nn.Module) -> None:
    """`AveragedModel` pairs buffers by their places, so its copy must first have those of the fit.

    Pickled averages name this function: do not move it.
    """
    pairs = zip(_estimators(average).values(), _estimators(model).values(), strict=False)
    for copy, source in pairs:
        copy._follow(source)
    type(average).update_parameters(average, model)


def _estimators(module: nn.Module) -> dict[str, LateBuffers]:
    return {path: each for path, each in module.named_modules() if isinstance(each, LateBuffers)}
