"""Telling when torch follows a computation, which rules out some shortcuts."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_recorded() -> bool:
    """Whether a trace or an export is being made, which must hold for any number of rows."""
    return torch._C._is_tracing() or torch.compiler.is_compiling()


def is_transformed(tensor: Tensor) -> bool:
    """Whether ``torch.func`` or a recording has the tensor, so that its values cannot be read."""
    return is_recorded() or torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def is_followed(*tensors: Tensor) -> bool:
    """Whether anything may differentiate, map or record what is computed from the tensors."""
    return any(
        t.requires_grad or is_transformed(t) or forward_ad.unpack_dual(t).tangent is not None
        for t in tensors
    )


def contents(tensors: list[Tensor]) -> list[bytes]:
    """The bytes of tensors that ``torch.func`` does not have, even from within its transforms."""
    with torch._C._DisableFuncTorch():
        if not tensors[0].is_cpu:  # Then one wait for the device does for all.
            tensors = [torch.cat([tensor.detach().flatten() for tensor in tensors]).cpu()]
        return [tensor.detach().numpy().tobytes() for tensor in tensors]


@contextmanager
def untraced() -> Iterator[None]:
    """Work whose results a ``torch.jit`` trace takes as constants."""
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]
