"""Choose where a command computes."""

import torch


def choose_device(name: str | None) -> torch.device:
    """Return the named device once it has proved usable; by default CUDA where there is one."""
    if name is None or name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # Backends raise anything from AssertionError to ImportError.
        reason = str(error).partition("\n")[0].partition(". ")[0][:80]
        raise ValueError(
            f"--device {name} is not available ({reason}). Use --device cpu."
        ) from error
    return device
