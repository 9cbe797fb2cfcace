"""Join the results of chunks."""

import torch
from torch import Tensor


class Collector:
    """Like `torch.cat` along dimension 0, for parts that arrive one by one.

    Keeping each small part alive between large, short-lived chunks fragments the host's heap until
    it is as large as the data. One buffer that doubles does not.
    """

    def __init__(self, expected: int = 0) -> None:
        self._buffer: Tensor | None = None
        self._expected, self._count = expected, 0
        self._with_graph: list[Tensor] = []

    def add(self, part: Tensor) -> None:
        end = self._count + len(part)
        if part.requires_grad:
            self._with_graph.append(part)
        elif self._buffer is None:
            self._buffer = part
        else:
            if end > len(self._buffer):
                size = self._expected if end <= self._expected else 2 * end
                earlier, self._buffer = self._buffer, part.new_empty(size, *part.shape[1:])
                self._buffer[: self._count] = earlier[: self._count]
            self._buffer[self._count : end] = part
        self._count = end

    def __len__(self) -> int:
        return self._count

    def result(self) -> Tensor:
        if self._buffer is None:
            return torch.cat(self._with_graph)
        return self._buffer if len(self._buffer) == self._count else self._buffer[: self._count]
