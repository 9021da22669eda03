"""The likelihoods of a few data sets, evaluated for many members at once."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.derivatives import likelihood_derivatives
from trk_torch.core.design import Design
from trk_torch.core.kernels import KernelNames
from trk_torch.core.kriging_system import KrigingSystem
from trk_torch.core.likelihood import Derivatives, evaluate
from trk_torch.core.memory import Chunks, member_bytes
from trk_torch.core.objective import penalize_derivatives
from trk_torch.core.parameters import Parameters
from trk_torch.core.penalties import Weights


class Surface:
    """A batch of designs. A member is the index of its design (its owner) and a packed point.

    The likelihood does not depend on the penalty, so the candidates of one fold often stand on
    the same point. ``shared`` evaluates each such point once. ``kernels`` names one for each
    design, in place of the configuration's.
    """

    def __init__(self, design: Design, config: Config, kernels: Sequence[str] = ()) -> None:
        self.design, self.config, self.kernels = design, config, kernels
        self.counts = design.rows.sum(-1)
        _, n, d = design.x.shape
        d += 0 if design.levels is None else 2 * len(design.levels.value)
        p = design.terms.shape[-1] + (
            0 if design.outputs is None else min(n, design.outputs.shape[-1])
        )
        self.chunks = Chunks(member_bytes(n, d, p), config, design.x.device)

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

    def kernel(self, owner: Tensor) -> KernelNames:
        """The members' kernels."""
        return (
            tuple(self.kernels[i] for i in owner.tolist()) if self.kernels else self.config.kernel
        )

    def value(self, owner: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """-ln L and sigma^2."""
        found = evaluate(
            self.design.take(owner), self.unpack(points), self.config, self.kernel(owner)
        )
        return found.value, found.sigma2

    def derivatives(self, owner: Tensor, points: Tensor) -> Derivatives:
        """-ln L with its derivatives."""
        design, parameters = self.design.take(owner), self.unpack(points)
        return likelihood_derivatives(design, parameters, self.config, self.kernel(owner))

    def system(self, owner: Tensor, points: Tensor) -> KrigingSystem:
        """The solved systems."""
        design, parameters = self.design.take(owner), self.unpack(points)
        return KrigingSystem.solve(design, parameters, self.config, self.kernel(owner))

    def penalized(
        self, likelihood: Derivatives, owner: Tensor, points: Tensor, weights: Weights
    ) -> Derivatives:
        """The objective's derivatives, from those of -ln L and each member's penalty."""
        parameters, count = self.unpack(points), self.counts.take(owner)
        penalty = weights.slopes(parameters.log_theta, self.design.nugget(parameters), count)
        return penalize_derivatives(likelihood, penalty, weights, count, self.config.objective)
