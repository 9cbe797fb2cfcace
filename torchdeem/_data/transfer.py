"""Move host data to the device that computes."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

_HOST_COPY = 2**27  # bytes of centred data always worth keeping beside an input on the same device
_BLIND_UPLOAD = 2**30  # bytes held on a device whose free memory is unknown


def worth_holding(size: int, origin: torch.device, device: torch.device) -> bool:
    """Whether to keep a centred copy of `size` bytes on `device`, instead of reading it anew."""
    if origin == device and size <= _HOST_COPY:
        return True
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return size <= (torch.cuda.mem_get_info(device)[0] + cached) // 3
    # Data on the host may fill its memory, and is centred there at little cost.
    return size <= _BLIND_UPLOAD and not origin == device == torch.device("cpu")


def on_device(batches: Iterable[Tensor], device: torch.device) -> Iterator[Tensor]:
    """`batches` on `device`. On CUDA, each is uploaded while the one before it is worked on."""
    if device.type != "cuda":
        yield from (batch.to(device) for batch in batches)
        return
    copier = torch.cuda.Stream(device)
    earlier = None
    for batch in batches:
        if batch.device.type != "cpu":
            yield batch.to(device)
            continue
        with torch.cuda.stream(copier):
            uploaded = batch.contiguous().pin_memory().to(device, non_blocking=True)
        worker = torch.cuda.current_stream(device)
        worker.wait_stream(copier)
        uploaded.record_stream(worker)
        yield uploaded  # The consumer only queues its kernels, so the next upload overlaps them.
        if earlier is not None:
            earlier.synchronize()  # Stay at most two chunks ahead, which bounds memory.
        earlier = worker.record_event()
