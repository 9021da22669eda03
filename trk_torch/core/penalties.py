"""Penalties on theta.

Every penalty is a weighted sum of the same four terms, so a batch can mix families:

    P = lasso sum(theta) + ridge sum(theta^2) + (pooling / 2) sum((s - mean s)^2) + robust J,

where s = ln theta - ln profile, and J is the jointly robust prior.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from trk_torch.core.config import check_number

# The range of a standardised input, and the robust prior's power of t.
_RANGE, _ROBUST_POWER = 3.5, 0.2


class Terms(NamedTuple):
    """One penalty's weight on each term."""

    lasso: float = 0.0
    ridge: float = 0.0
    pooling: float = 0.0
    robust: float = 0.0


@dataclass(frozen=True)
class Penalty(ABC):
    """A fixed penalty. Call it on theta (``batch x d``) for its value (``batch``)."""

    coefficient: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficient", check_number("coefficient", self.coefficient))

    @property
    @abstractmethod
    def _terms(self) -> Terms:
        """The weights of its terms."""

    def __call__(self, theta: Tensor, n: int | None = None, nugget: float = 0.0) -> Tensor:
        """P. Only ``JointlyRobust`` reads the number of rows and the nugget."""
        if n is None and self._terms.robust:
            raise ValueError(f"{self} depends on the number of rows. Pass it as n.")
        weights = Weights.of([self], theta).map(lambda part: part[0])
        return weights.value(theta.log(), theta.new_tensor(nugget), theta.new_tensor(n or 1))

    def __str__(self) -> str:
        return f"{type(self).__name__}({self.coefficient:.3g})"


@dataclass(frozen=True)
class Lasso(Penalty):
    """P = c sum(theta)."""

    @property
    def _terms(self) -> Terms:
        return Terms(lasso=self.coefficient)


@dataclass(frozen=True)
class Ridge(Penalty):
    """P = c sum(theta^2).

    >>> round(Ridge(0.5)(torch.tensor([1.0, 3.0])).item(), 4)
    5.0
    """

    @property
    def _terms(self) -> Terms:
        return Terms(ridge=self.coefficient)


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """P = c sum(a theta + (1 - a) theta^2), where a is ``l1_ratio``."""

    l1_ratio: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "l1_ratio", check_number("l1_ratio", self.l1_ratio, 0, 1))

    @property
    def _terms(self) -> Terms:
        return Terms(
            lasso=self.coefficient * self.l1_ratio, ridge=self.coefficient * (1 - self.l1_ratio)
        )

    def __str__(self) -> str:
        return f"ElasticNet({self.coefficient:.3g}, l1_ratio={self.l1_ratio:.3g})"


@dataclass(frozen=True)
class Pooling(Penalty):
    """P = (c / 2) sum((ln theta - mean ln theta)^2): a pull towards one common theta.

    With a ``profile`` of d positive numbers, theta / profile takes the place of theta, so the
    pull is towards a common multiple of the profile.
    """

    profile: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.profile is not None:
            if not hasattr(self.profile, "__len__"):
                raise ValueError(
                    f"profile={self.profile!r} is not usable. Pass a number per input."
                )
            profile = tuple(check_number("profile", value, above=True) for value in self.profile)
            object.__setattr__(self, "profile", profile)

    @property
    def _terms(self) -> Terms:
        return Terms(pooling=self.coefficient)

    def __str__(self) -> str:
        return f"Pooling({self.coefficient:.3g}{', profile' if self.profile else ''})"


@dataclass(frozen=True)
class JointlyRobust(Penalty):
    """P = c (s (d + 0.2) t - 0.2 ln t), with t = 3.5 s sum(sqrt(2 theta)) + g and s = n^(-1/d).

    At c = 1 it is the jointly robust prior of Gu (Bayesian Analysis 14, 2019): a lasso on the
    inverse lengthscales and the nugget g, whose strength follows from n and d.
    """

    coefficient: float = 1.0

    @property
    def _terms(self) -> Terms:
        return Terms(robust=self.coefficient)


# Saved models hold a family's position here, counted from 1: append, and never reorder.
FAMILIES: dict[str, type[Penalty]] = {
    "lasso": Lasso,
    "ridge": Ridge,
    "elastic_net": ElasticNet,
    "pooling": Pooling,
    "robust": JointlyRobust,
}


def _profile(penalty: Penalty | None, d: int, default: float) -> tuple[float, ...]:
    profile = getattr(penalty, "profile", None)
    if profile is not None and len(profile) != d:
        raise ValueError(
            f"The penalty's profile has {len(profile)} numbers. Pass {d}: one a theta."
        )
    return profile or (default,) * d


def encode(penalty: Penalty | None, d: int) -> tuple[float, ...]:
    """A penalty as 3 + d numbers: family, coefficient, l1_ratio and profile. 0 means absent."""
    if penalty is None:
        return (0.0,) * (3 + d)
    family = 1.0 + list(FAMILIES.values()).index(type(penalty))
    return family, penalty.coefficient, getattr(penalty, "l1_ratio", 0.0), *_profile(penalty, d, 0)


def decode(code: Sequence[float]) -> Penalty | None:
    """The inverse of ``encode``."""
    number, coefficient, l1_ratio, *profile = code
    if number == 0:
        return None
    family = list(FAMILIES.values())[int(number) - 1]
    if family is ElasticNet:
        return ElasticNet(coefficient, l1_ratio)
    return Pooling(coefficient, tuple(profile)) if any(profile) else family(coefficient)


class Slopes(NamedTuple):
    """P, with its first and second derivatives in each ln theta and in the nugget's logarithm.

    The Hessian in ln theta is the diagonal ``theta_bend``, less pooling / d in every entry. The
    robust prior's leaves out its concave part.
    """

    value: Tensor
    theta_slope: Tensor
    theta_bend: Tensor
    nugget_slope: Tensor | None = None
    nugget_bend: Tensor | None = None


class Weights(NamedTuple):
    """A batch of penalties: each of ``Terms`` as ``batch x 1``, and ``batch x d`` ln profile.

    ``robust`` is None where no member has that term.
    """

    lasso: Tensor
    ridge: Tensor
    pooling: Tensor
    log_profile: Tensor
    robust: Tensor | None

    @classmethod
    def of(cls, penalties: Sequence[Penalty | None], like: Tensor) -> Self:
        """A batch of ``len(penalties)``, for a tensor whose last dimension is d."""
        terms = [Terms() if p is None else p._terms for p in penalties]
        lasso, ridge, pooling, robust = like.new_tensor(terms).split(1, -1)
        profiles = like.new_tensor([_profile(p, like.shape[-1], 1) for p in penalties]).log()
        return cls(
            lasso, ridge, pooling, profiles, robust if any(t.robust for t in terms) else None
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> "Weights":
        """Rearrange the batch dimensions of every part."""
        return Weights._make(None if part is None else function(part) for part in self)

    def value(self, log_theta: Tensor, nugget: Tensor, count: Tensor) -> Tensor:
        """P for ``batch x d`` ln theta, ``batch x 1`` nuggets and ``batch`` numbers of rows."""
        return self.slopes(log_theta, nugget, count).value

    def slopes(self, log_theta: Tensor, nugget: Tensor, count: Tensor) -> Slopes:
        """The same with its derivatives."""
        theta = log_theta.exp()
        first, second = self.lasso * theta, self.ridge * theta * theta
        spread = log_theta - self.log_profile
        spread = spread - spread.mean(-1, keepdim=True)
        pull = self.pooling * spread
        value = torch.addcmul(first + second, pull, spread, value=0.5).sum(-1)
        slope, bend = first.add(second, alpha=2) + pull, first.add(second, alpha=4) + self.pooling
        if self.robust is None:
            return Slopes(value, slope, bend)
        d = theta.shape[-1]
        spacing = count.unsqueeze(-1) ** (-1 / d)
        parts = _RANGE * spacing * (2 * theta).sqrt()
        total = parts.sum(-1, keepdim=True) + nugget
        rate, power = self.robust * spacing * (d + _ROBUST_POWER), self.robust * _ROBUST_POWER
        net = rate - power / total
        return Slopes(
            value + (rate * total - power * total.log()).squeeze(-1),
            slope.addcmul(net, parts, value=0.5),
            bend.addcmul(rate, parts, value=0.25),
            net * nugget,
            rate * nugget,
        )
