"""Correlation functions. Each owns its formula, its derivative and its spectrum.

They see points that are already multiplied by sqrt(theta), so that the squared distance is
D = sum_k theta_k (x_k - x'_k)^2. With theta = 1 / (2 l^2), GPyTorch's scaled distance is sqrt(2 D).
To add a kernel, write its class here and name it in ``KERNELS``.
"""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from trk_torch.core.distances import by_rows, gaps_by_rows, squared_distances
from trk_torch.core.levels import Levels
from trk_torch.core.linalg import diagonal
from trk_torch.core.tracing import is_followed

# Below this D, a radial kernel is linear in D to within rounding.
_NEGLIGIBLE = 1e-12


class Gram(NamedTuple):
    """``batch x n x n`` correlations of some points, and whatever their derivative needs."""

    matrix: Tensor
    saved: Any


class Sums(NamedTuple):
    """What the likelihood needs of E_k, minus the correlations' derivative in input k's part of D.

    Attributes:
        pull: ``batch x n x d`` sum_j W_ij E_kij (x_jk - x_ik).
        products: ``batch x n x d x c`` sum_j E_kij columns_jkc.
        total: ``batch x n x d`` sum_j E_kij a_j.
        interaction_gradient: ``batch x 1`` sum(W * dR) for the kernel's own parameter.
        interaction_change: ``batch x n x 1`` dR a for it.
    """

    pull: Tensor
    products: Tensor
    total: Tensor
    interaction_gradient: Tensor
    interaction_change: Tensor


class Kernel(ABC):
    """A correlation function. ``interaction`` is ``batch x 1``, for those that take it.

    Attributes:
        title: Its name in a sentence.
        nu: Its smoothness if it is one of GPyTorch's Matérn family, where infinity is the RBF.
        has_interaction: Whether it has that parameter.
    """

    title: str
    nu: float | None = None
    has_interaction = False

    @abstractmethod
    def __call__(self, left: Tensor, right: Tensor, interaction: Tensor | None = None) -> Tensor:
        """The ``batch x n x k`` correlations, which the caller may change in place."""

    @abstractmethod
    def gram(self, points: Tensor, interaction: Tensor | None) -> Gram:
        """The points' correlations with each other."""

    @abstractmethod
    def sums(self, gram: Gram, x: Tensor, weights: Tensor, columns: Tensor, a: Tensor) -> Sums:
        """``Sums`` over j != i, for one batch dimension. It may overwrite ``gram`` and W."""

    def frequencies(self, draws: Tensor, interaction: Tensor) -> tuple[Tensor, Tensor]:
        """Turn ``batch x count x d`` frequencies of the RBF into its own, with their weights."""
        raise NotImplementedError(f"The {self.title} kernel has no sample paths.")

    def over(self, levels: Levels | None) -> "Kernel":
        """The same for points that have the columns of these levels."""
        return self


class Radial(Kernel):
    """A function of the distance alone."""

    @abstractmethod
    def at(self, root: Tensor) -> Tensor:
        """The correlation at ``root`` = sqrt(D)."""

    @abstractmethod
    def decay(self, root: Tensor, correlation: Tensor) -> Tensor:
        """Minus the derivative in D, given ``at``'s argument and result. It may reuse either."""

    def __call__(self, left: Tensor, right: Tensor, interaction: Tensor | None = None) -> Tensor:
        if not is_followed(left, right):
            return self.consume(squared_distances(left, right))
        squares = by_rows(left, right, lambda gaps: (gaps * gaps).sum(-3))
        return self.at_squared(squares)

    def consume(self, squares: Tensor) -> Tensor:
        """The correlation at D, which it leaves as ``decay`` needs it. It has no gradient."""
        return self.at(squares.clamp_min_(0).sqrt_())

    def at_squared(self, squares: Tensor) -> Tensor:
        """The correlation at D, with derivatives that hold at zero, where sqrt(D) has none."""
        zero = squares.new_zeros(())
        near_zero = 1 - self.decay(zero, zero + 1) * squares
        return torch.where(
            squares < _NEGLIGIBLE, near_zero, self.at(squares.clamp_min(_NEGLIGIBLE).sqrt())
        )

    def gram(self, points: Tensor, interaction: Tensor | None) -> Gram:
        if is_followed(points):
            return Gram(self(points, points), None)
        saved = squared_distances(points, points)
        return Gram(self.consume(saved), saved)

    def sums(self, gram: Gram, x: Tensor, weights: Tensor, columns: Tensor, a: Tensor) -> Sums:
        decay = self.decay(gram.saved, gram.matrix)
        diagonal(decay).zero_()
        weights.mul_(decay)
        pull = weights @ x - x * weights.sum(-1, keepdim=True)
        products, total = (decay @ torch.cat([columns.mT.flatten(-2), a], -1)).tensor_split(
            [-1], -1
        )
        none = torch.zeros_like(a)
        products = products.unflatten(-1, (-1, x.shape[-1])).mT
        return Sums(pull, products, total.expand_as(x), none[:, 0], none)


class RBF(Radial):
    """exp(-D)."""

    title, nu = "RBF", math.inf

    def at(self, root: Tensor) -> Tensor:
        return torch.exp(-root * root)

    def consume(self, squares: Tensor) -> Tensor:
        return squares.neg_().exp_()  # Fresh memory costs more than the arithmetic.

    def at_squared(self, squares: Tensor) -> Tensor:
        return torch.exp(-squares).clone()

    def decay(self, root: Tensor, correlation: Tensor) -> Tensor:
        return correlation

    def frequencies(self, draws: Tensor, interaction: Tensor) -> tuple[Tensor, Tensor]:
        return draws, torch.ones_like(draws[..., 0])


class Matern(Radial):
    """A mixture of RBF kernels, whose squared lengthscale is gamma distributed with shape nu."""

    nu: float

    def frequencies(self, draws: Tensor, interaction: Tensor) -> tuple[Tensor, Tensor]:
        # Even steps in the logarithm reach the short scales that a close fit leaves uncertain.
        count, low, high = draws.shape[-2], math.log(1e-4), math.log(20)
        steps = torch.rand_like(draws[..., 0]) + torch.randperm(count, device=draws.device)
        gamma = (low + (high - low) * steps / count).exp()
        weights = (high - low) * gamma**self.nu * torch.exp(-gamma) / math.gamma(self.nu)
        return draws * (self.nu / gamma).sqrt().unsqueeze(-1), weights


class Matern52(Matern):
    """(1 + s + s^2 / 3) exp(-s), with s = sqrt(10 D)."""

    title, nu = "Matérn 5/2", 2.5

    def at(self, root: Tensor) -> Tensor:
        s = math.sqrt(10) * root
        return (1 + s + s * s / 3) * torch.exp(-s)

    def consume(self, squares: Tensor) -> Tensor:
        polynomial = squares.clamp_min_(0).mul(10 / 3).add_(1)
        falling = squares.sqrt_().mul(-math.sqrt(10))
        return polynomial.sub_(falling).mul_(falling.exp_())

    def decay(self, root: Tensor, correlation: Tensor) -> Tensor:
        s = math.sqrt(10) * root
        return s.neg().exp_().mul_(s.add_(1)).mul_(5 / 3)


class Matern32(Matern):
    """(1 + s) exp(-s), with s = sqrt(6 D)."""

    title, nu = "Matérn 3/2", 1.5

    def at(self, root: Tensor) -> Tensor:
        s = math.sqrt(6) * root
        return (1 + s) * torch.exp(-s)

    def decay(self, root: Tensor, correlation: Tensor) -> Tensor:
        return 3 * torch.exp(-math.sqrt(6) * root)


class Additive(Kernel):
    """prod_k (1 - rho + rho exp(-D_k)), where D_k is input k's part of D.

    It is the RBF at rho = 1, and a sum of functions of one input each as rho nears 0.
    """

    title, has_interaction = "additive", True

    def __init__(self, levels: Levels | None = None) -> None:
        self.levels = levels

    def over(self, levels: Levels | None) -> Kernel:
        return self if levels is None else Additive(levels)

    def _by_input(self, squares: Tensor) -> Tensor:
        """Each D_k, from the squares of ``gaps_by_rows``. A category's columns are one input."""
        if self.levels is None:
            return squares
        return self.levels.summed(squares.movedim(-3, -1)).movedim(-1, -3)

    def _less(self, value: Tensor, gaps: Tensor) -> Tensor:
        """A value less each D_k. It overwrites the gaps."""
        if self.levels is None:
            return torch.addcmul(value, gaps, gaps, value=-1, out=gaps)
        return value - self._by_input(gaps.mul_(gaps))

    def __call__(self, left: Tensor, right: Tensor, interaction: Tensor | None = None) -> Tensor:
        assert interaction is not None
        rho = interaction.sigmoid()[..., None, None]
        if is_followed(left, right, rho):
            return by_rows(
                left,
                right,
                lambda gaps: _product(1 - rho + rho * torch.exp(-self._by_input(gaps * gaps))),
            )
        log_rho, rest = rho.log(), 1 - rho
        return by_rows(
            left, right, lambda gaps: self._less(log_rho, gaps).exp_().add_(rest).prod(-3)
        )

    def gram(self, points: Tensor, interaction: Tensor | None) -> Gram:
        assert interaction is not None
        return Gram(self(points, points, interaction), (points, interaction))

    def sums(self, gram: Gram, x: Tensor, weights: Tensor, columns: Tensor, a: Tensor) -> Sums:
        (points, interaction), matrix = gram.saved, gram.matrix
        diagonal(matrix).zero_()
        logit, levels = interaction[..., None, None], self.levels
        d = x.shape[-1] if levels is None else levels.membership.shape[-1]
        # Input by input: the columns and a for the products, and x and 1 for the pull.
        plain = (
            torch.cat([columns, a.expand_as(x).unsqueeze(-1)], -1).permute(0, 2, 3, 1).contiguous()
        )
        weighted = torch.stack([x.mT, torch.ones_like(x.mT)], -2)
        change, products, pulls = matrix * (-d * interaction.sigmoid().unsqueeze(-1)), [], []
        for rows, gaps in gaps_by_rows(points, points):
            decay = self._less(logit, gaps).sigmoid_()
            change[:, rows] += decay.mul_(matrix[:, None, rows]).sum(1)
            decay = decay if levels is None else levels.widened(decay, 1)
            products.append(plain @ decay.mT)
            pulls.append(weighted @ decay.mul_(weights[:, None, rows]).mT)
        product, total = torch.cat(products, -1).permute(0, 3, 1, 2).tensor_split([-1], -1)
        of_x, of_ones = torch.cat(pulls, -1).permute(0, 3, 1, 2).unbind(-1)
        gradient = (weights * change).sum((-2, -1)).unsqueeze(-1)
        return Sums(of_x - x * of_ones, product, total.squeeze(-1), gradient, change @ a)

    def frequencies(self, draws: Tensor, interaction: Tensor) -> tuple[Tensor, Tensor]:
        # Each input takes part with probability rho, but is drawn at least often enough for pairs.
        rho, levels = interaction.sigmoid().unsqueeze(-1), self.levels
        d = draws.shape[-1] if levels is None else levels.membership.shape[-1]
        often = rho.clamp_min(min(0.5, 2 / d))
        taking = torch.rand_like(draws[..., :d]) < often
        weights = torch.where(taking, rho / often, (1 - rho) / (1 - often)).prod(-1)
        return draws * (taking if levels is None else levels.widened(taking)), weights


def _product(factors: Tensor) -> Tensor:
    """Over the inputs. Unlike prod, its derivatives do not stop to look for zeros."""
    return functools.reduce(torch.mul, factors.unbind(-3)).clone()


# Saved models hold a kernel's position here: append, and never reorder.
KERNELS: dict[str, Kernel] = {
    "rbf": RBF(),
    "matern52": Matern52(),
    "matern32": Matern32(),
    "additive": Additive(),
}
# One kernel's name, or a name for each member of the last batch dimension.
KernelNames = str | tuple[str, ...]


def kernel_named(names: KernelNames, levels: Levels | None = None) -> Kernel:
    """The kernel of a batch."""
    if isinstance(names, str):
        return KERNELS[names].over(levels)
    return KERNELS[names[0]].over(levels) if len(set(names)) == 1 else _Several(names, levels)


class _Several(Kernel):
    """Hands each run of members in the last batch dimension to its own kernel."""

    def __init__(self, names: Sequence[str], levels: Levels | None) -> None:
        runs = [
            (KERNELS[name].over(levels), len(list(run))) for name, run in itertools.groupby(names)
        ]
        self.kernels, self.sizes = [kernel for kernel, _ in runs], [size for _, size in runs]

    def _runs(self, interaction: Tensor | None, *matrices: Tensor) -> Iterator[Any]:
        assert interaction is not None
        parts = (matrix.split_with_sizes(self.sizes, -3) for matrix in matrices)
        return zip(self.kernels, *parts, interaction.split_with_sizes(self.sizes, -2), strict=True)

    def __call__(self, left: Tensor, right: Tensor, interaction: Tensor | None = None) -> Tensor:
        return torch.cat([k(*parts) for k, *parts in self._runs(interaction, left, right)], -3)

    def gram(self, points: Tensor, interaction: Tensor | None) -> Gram:
        grams = [kernel.gram(*parts) for kernel, *parts in self._runs(interaction, points)]
        return Gram(torch.cat([gram.matrix for gram in grams], -3), tuple(grams))

    def sums(self, gram: Gram, x: Tensor, weights: Tensor, columns: Tensor, a: Tensor) -> Sums:
        parts = (part.split_with_sizes(self.sizes) for part in (x, weights, columns, a))
        runs = zip(self.kernels, gram.saved, *parts, strict=True)
        return Sums(*map(torch.cat, zip(*(k.sums(*rest) for k, *rest in runs), strict=True)))

    def frequencies(self, draws: Tensor, interaction: Tensor) -> tuple[Tensor, Tensor]:
        found = [kernel.frequencies(*parts) for kernel, *parts in self._runs(interaction, draws)]
        return torch.cat([each for each, _ in found], -3), torch.cat([w for _, w in found], -2)
