"""torch's wrappers of modules, which expect buffers that a fit never replaces."""

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from . import state
from .module import FittedModule


def keep_fits_local() -> None:
    """Have `DistributedDataParallel` leave each rank's fit alone.

    On every forward pass it would copy the first rank's buffers over each rank's own fit. It asks
    only the outermost module what to skip, so a child must step in as that module is wrapped.
    """

    def exempt(wrapper: nn.Module, name: str, wrapped: nn.Module | None) -> None:
        if (
            isinstance(wrapper, DistributedDataParallel)
            and name == "module"
            and wrapped is not None
        ):
            paths = [
                path for path, child in wrapped.named_modules() if isinstance(child, FittedModule)
            ]
            names = (f"{path}.{name}".lstrip(".") for path in paths for name in state.BUFFERS)
            wrapper.parameters_to_ignore.update(names)

    nn.modules.module.register_module_module_registration_hook(exempt)
