"""Keeping batched work within a memory budget."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path

import psutil
import torch
from torch import Tensor

from trk_torch.core.config import Config

_CPU_BUDGET = 1e9
# A CPU is fastest on chunks that stay in its cache, and gains nothing from larger ones.
_CPU_CHUNK = 16e6
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes(device: torch.device) -> float:
    """The memory that is free on a device, within a container's limit if there is one."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = float(psutil.virtual_memory().available)
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
            free = min(free, int(Path(path).read_text()))
    return free


def budget_bytes(config: Config, device: torch.device) -> float:
    """The working memory that batched fits may use."""
    if config.memory_budget is not None:
        return config.memory_budget
    return available_bytes(device) / 2 if device.type == "cuda" else _CPU_BUDGET


def member_bytes(n: int, d: int, p: int) -> float:
    """The peak memory of one evaluation of the likelihood and its derivatives."""
    return 8.0 * (7 * n * n + 16 * n * d + 8 * n * p + 6 * p * p + 4 * d * d)


def descent_bytes(n: int, d: int, q: int) -> float:
    """What a member with q parameters keeps between evaluations: its data and optimiser state."""
    return 8.0 * (8 * n * d + 12 * q * q + 120 * q + 300)


def require_memory(needed: float, device: torch.device, what: str, remedy: str) -> None:
    """Refuse work that cannot fit, before anything is allocated."""
    free = available_bytes(device)
    if needed > free:
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free on "
            f"{device}. {remedy}"
        )


class Chunks:
    """Runs a batched function on as many members at a time as the budget allows."""

    def __init__(self, bytes_each: float, config: Config, device: torch.device) -> None:
        budget = budget_bytes(config, device)
        if device.type == "cpu":
            budget = min(budget, _CPU_CHUNK)
        self.size = max(1, int(budget // bytes_each))

    def map(self, function: Callable[..., Sequence[Tensor]], *batches: Tensor) -> list[Tensor]:
        """Apply ``function`` to slices of ``batches``, and join its results.

        The chunk size halves, for this call and later ones, when the device runs out of memory.
        """
        count, done = len(batches[0]), 0
        results: list[Sequence[Tensor]] = []
        while done < count:
            try:
                results.append(function(*(batch[done : done + self.size] for batch in batches)))
            except torch.OutOfMemoryError as error:
                tried = min(self.size, count - done)
                if tried == 1:
                    raise MemoryError(
                        "The device ran out of memory on a single fit. Free some of its memory, "
                        "use fewer rows, or pass device='cpu'."
                    ) from error
                self.size = tried // 2
            else:
                done += self.size
        if len(results) == 1:
            return list(results[0])
        return [torch.cat(parts) for parts in zip(*results, strict=True)]
