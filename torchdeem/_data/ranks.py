"""The processes that share a fit. Whatever fails on one of them is raised on all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._algebra.records import map_tensors, tensors_in, with_tensors

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """A `torch.distributed` process group or, without one, this process alone."""

    group: Any = None

    def __post_init__(self) -> None:
        if self.group is not None and not isinstance(self.group, dist.ProcessGroup):
            raise TypeError(
                f"group is {self.group!r}; pass a torch.distributed process group that this rank "
                "belongs to, such as torch.distributed.group.WORLD, or None for a local fit."
            )

    @property
    def alone(self) -> bool:
        return self.group is None

    @property
    def rank(self) -> int:
        return 0 if self.alone else dist.get_rank(self.group)

    def gather(self, value: T) -> list[T]:
        """Every rank's small Python `value`."""
        if self.alone:
            return [value]
        values: list[Any] = [None] * dist.get_world_size(self.group)
        with torch.inference_mode(False):
            dist.all_gather_object(values, value, self.group)
        return values

    def require_same(self, arguments: dict[str, Any]) -> None:
        """Raise unless all ranks have these `arguments`: they would wait for each other in vain."""
        every = self.gather(arguments)
        for name in arguments:
            if any(rank[name] != every[0][name] for rank in every):
                values = [rank[name] for rank in every]
                raise ValueError(f"The ranks differ in {name}: {values}. Give all the same.")

    def each(self, work: Callable[[], T]) -> T:
        """Do `work`, which must not communicate, on every rank."""
        if self.alone:
            return work()
        try:
            result = work()
        except Exception as error:
            self._raise_first(error)
            raise
        self._raise_first(None)
        return result

    def lead(self, work: Callable[[], T], device: torch.device) -> T:
        """Do `work` on the first rank, and give its result to all, with tensors on `device`."""
        if self.alone:
            return work()
        box: list[Any] = [
            self.each(lambda: None if self.rank else map_tensors(_packed, work())),
        ]
        with torch.inference_mode(False):
            dist.broadcast_object_list(box, dist.get_global_rank(self.group, 0), self.group)
        return map_tensors(lambda tensor: tensor.to(device), box[0])

    def add(self, parts: Sequence[Tensor], error: Exception | None = None) -> tuple[Tensor, ...]:
        """Sum `parts` over the ranks in one `all_reduce`, which also carries word of an `error`."""
        if self.alone:
            return tuple(parts)
        failed = parts[0].new_full((1,), error is not None)
        flat = self._reduced(torch.cat([*(part.flatten() for part in parts), failed]))
        if flat[-1]:
            self._raise_first(error)
        pieces = flat[:-1].split([part.numel() for part in parts])
        return tuple(piece.view_as(part) for piece, part in zip(pieces, parts, strict=True))

    def records(self, record: T, error: Exception | None = None) -> list[T]:
        """Every rank's `record`, whose tensors have one dtype, and the same shapes on all."""
        if self.alone:
            return [record]
        size = dist.get_world_size(self.group)
        stacks = [own.new_zeros(size, *own.shape) for own in tensors_in(record)]
        for stack, own in zip(stacks, tensors_in(record), strict=True):
            stack[self.rank] = own
        every = self.add(stacks, error)
        return [with_tensors(record, [stack[rank] for stack in every]) for rank in range(size)]

    def agree(self, flags: Tensor) -> Tensor:
        """True where any rank says so: ranks that round differently must still stop together."""
        return flags if self.alone else self._reduced(flags.float()) > 0

    def _reduced(self, tensor: Tensor) -> Tensor:
        with torch.inference_mode(False):  # The backend's threads write outside inference mode.
            tensor = tensor.clone()
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def _raise_first(self, error: Exception | None) -> None:
        kind = next((k for k in (ValueError, TypeError) if isinstance(error, k)), RuntimeError)
        reports = self.gather(None if error is None else (kind, str(error)))
        if error is not None:
            raise error
        for rank, report in enumerate(reports):
            if report is not None:
                raise report[0](f"On rank {rank}: {report[1]}")


def _packed(tensor: Tensor) -> Tensor:
    """A host copy that holds no more than its own elements."""
    return tensor.cpu().clone()
