"""Categories: how alike their levels are, and the penalty on that.

A level has a position z on a line, and a part u of its own. Two levels of input k are at

    D_k = theta_k ((z_a - z_b)^2 + u_a + u_b)

With z = 0 all levels are equally unlike, and with u = 0 the category is a number in disguise. To
a kernel, the input's column holds z, and each level adds a column that is sqrt(u) in its rows.
The penalty is (c / 2) sum(z^2 + u - ln u - 1), which is least where no level is special.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from trk_torch.core.linalg import diagonal
from trk_torch.core.parameters import Parameters, Placing

# c. At 1, the positions follow chance in noisy tables.
_PENALTY = 2.0
# The share of the levels' first distances that comes from their effects on the output.
_FIRST_SHARE = 0.5


class Levels(NamedTuple):
    """The ``L`` levels of all the categories among ``d`` inputs. A level's code is its place here.

    Attributes:
        column: ``L`` input of each level.
        value: ``L`` number that stands for it in that input.
        reach: ``L`` how far rounding may move that number.
        membership: ``L x d``; 1 at each level's input.
    """

    column: Tensor
    value: Tensor
    reach: Tensor
    membership: Tensor

    @classmethod
    def of(cls, column: Tensor, value: Tensor, d: int) -> Self:
        gaps = (value.unsqueeze(-1) - value).abs()
        gaps = gaps.masked_fill((column.unsqueeze(-1) != column) | (gaps == 0), torch.inf)
        reach = torch.minimum(gaps.amin(-1) / 4, 1e-6 * value.abs() + 1e-9)
        return cls(column, value, reach, torch.nn.functional.one_hot(column, d).to(value))

    @classmethod
    def found_in(cls, X: Tensor, y: Tensor, columns: Sequence[int]) -> Self | None:
        """Those of ``... x n x d`` X, in the order of their least ``... x n`` outputs.

        So neither their spelling nor the order of the rows changes their codes.
        """
        if not columns:
            return None
        rows = X.detach().flatten(0, -2)[y.flatten().argsort(stable=True)]
        pairs = [(k, value) for k in columns for value in dict.fromkeys(rows[:, k].tolist())]
        column, value = X.new_tensor(pairs).unbind(-1)
        return cls.of(column.long(), value, X.shape[-1])

    def to(self, device: torch.device) -> "Levels":
        return Levels(*(part.to(device) for part in self))

    @property
    def is_category(self) -> Tensor:
        """The ``d`` mask of the inputs that have levels."""
        return self.membership.sum(0) > 0

    def coded(self, X: Tensor, x: Tensor) -> Tensor:
        """x, with the codes of the levels in ``batch x k x d`` X. An unknown level is NaN."""
        match = ((X.index_select(-1, self.column) - self.value).abs() <= self.reach).to(x)
        codes = (match * self._codes) @ self.membership / (match @ self.membership)
        return torch.where(self.is_category, codes, x)

    @property
    def _codes(self) -> Tensor:
        return torch.arange(self.value.shape[0], dtype=torch.float64, device=self.value.device)

    def indicators(self, x: Tensor) -> Tensor:
        """``batch x k x L``; 1 at the levels of coded points."""
        return ((x.index_select(-1, self.column) - self._codes).abs() < 0.5).to(x)

    def numbers(self, x: Tensor) -> Tensor:
        """The points with zeros in place of their categories."""
        return x * ~self.is_category

    def one_hot(self, x: Tensor) -> Tensor:
        """The ``batch x k x (d + L)`` numbers and indicators of coded points."""
        return torch.cat([self.numbers(x), self.indicators(x)], -1)

    def placed(self, x: Tensor, placing: Placing) -> Tensor:
        """The ``batch x k x (d + L)`` columns that a kernel sees, before theta."""
        indicators, (position, log_own) = self.indicators(x), (p.unsqueeze(-2) for p in placing)
        on_line = self.numbers(x) + (indicators * position) @ self.membership
        return torch.cat([on_line, indicators * (0.5 * log_own).exp()], -1)

    def widened(self, values: Tensor, dim: int = -1) -> Tensor:
        """From a value for each input to one for each of those columns."""
        return torch.cat([values, values.index_select(dim, self.column)], dim)

    def summed(self, values: Tensor) -> Tensor:
        """From a value for each of those columns to their sum for each input."""
        d = self.membership.shape[-1]
        return values[..., :d] + values[..., d:] @ self.membership

    def first_placing(self, x: Tensor, y: Tensor, rows: Tensor) -> Placing:
        """A start that orders each category by its levels' effects in a ridge regression."""
        basis = self.one_hot(x) * rows.unsqueeze(-1)
        gram = basis.mT @ basis
        diagonal(gram).add_(1)
        factor = torch.linalg.cholesky_ex(gram).L
        half = torch.linalg.solve_triangular(factor, basis.mT @ y.unsqueeze(-1), upper=False)
        effects = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., x.shape[-1] :, 0]
        peers = self.membership @ self.membership.T
        mean = peers / peers.sum(0)
        effects = effects - effects @ mean
        position = effects * (_FIRST_SHARE / (effects.square() @ mean + 1e-12)).sqrt()
        return Placing(position, torch.full_like(position, 1 - _FIRST_SHARE).log())


def kernel_points(
    x: Tensor, root_theta: Tensor, levels: Levels | None, placing: Placing | None
) -> Tensor:
    """``batch x k x d`` warped points as a kernel takes them, given ``batch x 1 x d`` roots."""
    if levels is None or placing is None:
        return x * root_theta
    return levels.placed(x, placing) * levels.widened(root_theta)


def level_penalty(placing: Placing) -> Tensor:
    """The ``batch`` penalty, in ln L."""
    position, log_own = placing
    return 0.5 * _PENALTY * (position.square() + log_own.expm1() - log_own).sum(-1)


def add_level_penalty(gradient: Tensor, curvature: Tensor, parameters: Parameters) -> None:
    """Add the penalty's gradient and curvature, in place."""
    d, (position, log_own) = parameters.log_theta.shape[-1], parameters.placed
    slopes, bends = (Parameters.unpack(part, d).placed for part in (gradient, diagonal(curvature)))
    slopes.position.add_(position, alpha=_PENALTY)
    slopes.log_own.add_(log_own.expm1(), alpha=0.5 * _PENALTY)
    bends.position.add_(_PENALTY)
    bends.log_own.add_(log_own.exp(), alpha=0.5 * _PENALTY)
