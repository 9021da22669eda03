"""The likelihoods of a few data sets, evaluated for many members at once."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.derivatives import likelihood_derivatives
from trk_torch.core.design import Design
from trk_torch.core.likelihood import Derivatives, factorize, profile
from trk_torch.core.memory import Chunks, member_bytes
from trk_torch.core.objective import penalize_derivatives
from trk_torch.core.parameters import Parameters
from trk_torch.core.penalties import Weights


class Surface:
    """A batch of designs. A member is the index of its design (its owner) and a packed point.

    The likelihood does not depend on the penalty, so the candidates of one fold often stand on
    the same point. ``shared`` evaluates each such point once.
    """

    def __init__(self, design: Design, config: Config) -> None:
        self.design, self.config = design, config
        self.counts = design.rows.sum(-1)
        _, n, d = design.x.shape
        self.chunks = Chunks(member_bytes(n, d, design.terms.shape[-1]), config, design.x.device)

    def unpack(self, points: Tensor) -> Parameters:
        """Packed points by name."""
        return Parameters.unpack(points, self.design.x.shape[-1])

    def owners(self, members_each: int) -> Tensor:
        """The owner of each member, when every design has the same number of them."""
        designs = torch.arange(len(self.counts), device=self.counts.device)
        return designs.unsqueeze(-1).expand(-1, members_each).flatten()

    def each(
        self, function: Callable[..., Sequence[Tensor]], owner: Tensor, points: Tensor
    ) -> list[Tensor]:
        """``function(owner, points)`` for every member, in chunks."""
        return self.chunks.map(function, owner, points)

    def shared(
        self, function: Callable[..., Sequence[Tensor]], owner: Tensor, points: Tensor
    ) -> list[Tensor]:
        """Like ``each``, but identical members are evaluated once."""
        keys = torch.cat([points, owner.unsqueeze(-1)], -1)
        # Sorting by a generic projection brings equal rows together; the test itself is exact.
        direction = torch.arange(1, keys.shape[-1] + 1, dtype=keys.dtype, device=keys.device).sin()
        order = (keys * direction).sum(-1).argsort()
        keys = keys[order]
        new = torch.nn.functional.pad((keys[1:] != keys[:-1]).any(-1), (1, 0), value=True)
        distinct = order[new.nonzero().squeeze(-1)]
        source = torch.empty_like(order).index_copy_(0, order, new.cumsum(0) - 1)
        results = self.each(function, owner[distinct], points[distinct])
        return [result.index_select(0, source) for result in results]

    def value(self, owner: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """-ln L and sigma^2."""
        design, config = self.design.take(owner), self.config
        parameters = self.unpack(points)
        factor = factorize(design, parameters, config.kernel, design.nugget_floor)
        return profile(design, parameters, factor, config)

    def derivatives(self, owner: Tensor, points: Tensor) -> Derivatives:
        """-ln L with its derivatives."""
        return likelihood_derivatives(self.design.take(owner), self.unpack(points), self.config)

    def penalized(
        self, likelihood: Derivatives, owner: Tensor, points: Tensor, weights: Weights
    ) -> Derivatives:
        """The objective's derivatives, from those of -ln L and each member's penalty."""
        parameters, count = self.unpack(points), self.counts.take(owner)
        penalty = weights.slopes(parameters.log_theta, self.design.nugget(parameters), count)
        return penalize_derivatives(likelihood, penalty, weights, count, self.config.objective)
