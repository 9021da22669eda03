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


class Placing(NamedTuple):
    """The parameters of ``L`` levels. See ``core.levels``.

    Attributes:
        position: ``batch x L`` z.
        log_own: ``batch x L`` ln u.
    """

    position: Tensor
    log_own: Tensor


class Parameters(NamedTuple):
    """The parameters of ``batch`` members, or anything that has a number for each of them.

    Attributes:
        log_theta: ``batch x d`` ln theta.
        log_nugget: ``batch x 1`` ln g. See ``core.likelihood`` for g.
        shaping: Those of a learned shape, unless the model is a plain one.
        placing: Those of the levels, if there are categories. Such a model is never plain.
    """

    log_theta: Tensor
    log_nugget: Tensor
    shaping: Shaping | None = None
    placing: Placing | None = None

    @classmethod
    def unpack(cls, vector: Tensor, d: int) -> Self:
        """Views of the parts of ``batch x q`` vectors, for d inputs."""
        if vector.shape[-1] == d + 1:
            log_theta, log_nugget = vector.split_with_sizes([d, 1], -1)
            return cls(log_theta, log_nugget)
        sizes = [d, 1, d, 1, 1, 1]
        if levels := (vector.shape[-1] - sum(sizes)) // 2:
            sizes += [levels, levels]
        log_theta, log_nugget, *rest = vector.split_with_sizes(sizes, -1)
        shaping, placing = rest[: len(Shaping._fields)], rest[len(Shaping._fields) :]
        return cls(log_theta, log_nugget, Shaping(*shaping), Placing(*placing) if placing else None)

    def pack(self) -> Tensor:
        """The ``batch x q`` vectors."""
        optional = *(self.shaping or ()), *(self.placing or ())
        return torch.cat([self.log_theta, self.log_nugget, *optional], -1)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Parameters":
        """Apply a function to every part."""
        shaping = self.shaping and Shaping(*map(function, self.shaping))
        placing = self.placing and Placing(*map(function, self.placing))
        return Parameters(function(self.log_theta), function(self.log_nugget), shaping, placing)

    @property
    def root_theta(self) -> Tensor:
        """``batch x 1 x d`` square roots of theta."""
        return (0.5 * self.log_theta.unsqueeze(-2)).exp()

    @property
    def learned(self) -> Shaping:
        """``shaping``, where there must be one."""
        assert self.shaping is not None
        return self.shaping

    @property
    def placed(self) -> Placing:
        """``placing``, where there must be one."""
        assert self.placing is not None
        return self.placing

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
