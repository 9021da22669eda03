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


class Parameters(NamedTuple):
    """The parameters of ``batch`` members, or anything that has a number for each of them.

    Attributes:
        log_theta: ``batch x d`` ln theta.
        log_nugget: ``batch x 1`` ln g. See ``core.likelihood`` for g.
    """

    log_theta: Tensor
    log_nugget: Tensor

    @classmethod
    def unpack(cls, vector: Tensor, d: int) -> Self:
        """Views of the parts of ``batch x q`` vectors, for d inputs."""
        return cls(*vector.split_with_sizes([d, 1], -1))

    def pack(self) -> Tensor:
        """The ``batch x q`` vectors."""
        return torch.cat(self, -1)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Apply a function to every part."""
        return type(self)(*map(function, self))

    @property
    def has_nugget(self) -> Tensor:
        """``batch``; false where the member interpolates."""
        return self.log_nugget.squeeze(-1) > NO_NUGGET


def block(matrix: Tensor, d: int, part: Callable[[Parameters], Tensor]) -> Tensor:
    """A view of the rows and columns of ``batch x q x q`` matrices that belong to one part."""
    return part(Parameters.unpack(part(Parameters.unpack(matrix, d)).mT, d))
