"""The parameters of a fit by name, and as the vector that the optimisers move."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

# A ln g whose nugget is lost in rounding.
NO_NUGGET = -60.0
# The range of g: the nugget, or 1 / sigma^2 when the noise is known.
NUGGET_BOUNDS = (1e-16, 10.0)
PRECISION_BOUNDS = (1e-16, 1e8)


class Shaping(NamedTuple):
    """The parameters that a learned shape adds.

    Attributes:
        input_warp: ``batch x d`` strength of each input's warp.
        output_warp: ``batch x 1`` strength of the output's.
        interaction: ``batch x 1`` logit of the additive kernel's rho.
        log_slope: ``batch x 1`` ln tau. A shrunk slope has the variance sigma^2 tau theta.
    """

    input_warp: Tensor
    output_warp: Tensor
    interaction: Tensor
    log_slope: Tensor

    @classmethod
    def neutral(cls, log_theta: Tensor) -> Self:
        """No warps, rho = 1/2, and a trend with as much variance as the process."""
        log_slope = -log_theta.logsumexp(-1, keepdim=True)
        zero = torch.zeros_like(log_slope)
        return cls(torch.zeros_like(log_theta), zero, zero.clone(), log_slope)


class Parameters(NamedTuple):
    """The parameters of ``batch`` members, or anything that has a number for each of them.

    Attributes:
        log_theta: ``batch x d`` ln theta.
        log_nugget: ``batch x 1`` ln g. See ``core.likelihood`` for g.
        shaping: The rest, unless the model is a plain one.
    """

    log_theta: Tensor
    log_nugget: Tensor
    shaping: Shaping | None = None

    @classmethod
    def unpack(cls, vector: Tensor, d: int) -> Self:
        """Views of the parts of ``batch x q`` vectors, for d inputs."""
        if vector.shape[-1] == d + 1:
            log_theta, log_nugget = vector.split_with_sizes([d, 1], -1)
            return cls(log_theta, log_nugget)
        log_theta, log_nugget, *rest = vector.split_with_sizes([d, 1, d, 1, 1, 1], -1)
        return cls(log_theta, log_nugget, Shaping(*rest))

    def pack(self) -> Tensor:
        """The ``batch x q`` vectors."""
        return torch.cat([self.log_theta, self.log_nugget, *(self.shaping or ())], -1)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Parameters":
        """Apply a function to every part."""
        shaping = self.shaping and Shaping(*map(function, self.shaping))
        return Parameters(function(self.log_theta), function(self.log_nugget), shaping)

    @property
    def learned(self) -> Shaping:
        """``shaping``, where there must be one."""
        assert self.shaping is not None
        return self.shaping

    @property
    def interaction(self) -> Tensor | None:
        """What a kernel takes beside its points."""
        return None if self.shaping is None else self.shaping.interaction

    @property
    def has_nugget(self) -> Tensor:
        """``batch``; false where the member interpolates."""
        return self.log_nugget.squeeze(-1) > NO_NUGGET


def block(matrix: Tensor, d: int, part: Callable[[Parameters], Tensor]) -> Tensor:
    """A view of the rows and columns of ``batch x q x q`` matrices that belong to one part."""
    return part(Parameters.unpack(part(Parameters.unpack(matrix, d)).mT, d))
