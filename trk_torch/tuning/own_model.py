"""Users' own exact GPs."""

from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from torch import Tensor


def thetas_of(model: ExactGP) -> list[Tensor]:
    """theta = 1 / (2 lengthscale^2) of each kernel that has a lengthscale."""
    kernels = (
        part for part in model.modules() if isinstance(part, Kernel) and part.has_lengthscale
    )
    return [0.5 / kernel.lengthscale.squeeze(-2).square() for kernel in kernels]
