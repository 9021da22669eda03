"""Penalties on theta.

Every penalty is a weighted sum of the same three terms, so a batch can mix families:

    P = w_1 sum(theta) + w_2 sum(theta^2) + (w_3 / 2) sum((s - mean s)^2),   s = ln theta - t.

As a tensor, a penalty is its 3 + d weights: (w_1, w_2, w_3, t_1, ..., t_d).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from trk_torch.core.config import check_number


@dataclass(frozen=True)
class Penalty(ABC):
    """A fixed penalty. Call it on theta (``batch x d``) for its value (``batch``)."""

    coefficient: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficient", check_number("coefficient", self.coefficient))

    @property
    @abstractmethod
    def _terms(self) -> tuple[float, float, float]:
        """w_1, w_2 and w_3."""

    def __call__(self, theta: Tensor) -> Tensor:
        return penalty_value(stack_weights([self], theta)[0], theta.log())

    def __str__(self) -> str:
        return f"{type(self).__name__}({self.coefficient:.3g})"


@dataclass(frozen=True)
class Lasso(Penalty):
    """P = c sum(theta)."""

    @property
    def _terms(self) -> tuple[float, float, float]:
        return self.coefficient, 0.0, 0.0


@dataclass(frozen=True)
class Ridge(Penalty):
    """P = c sum(theta^2).

    >>> round(Ridge(0.5)(torch.tensor([1.0, 3.0])).item(), 4)
    5.0
    """

    @property
    def _terms(self) -> tuple[float, float, float]:
        return 0.0, self.coefficient, 0.0


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """P = c sum(a theta + (1 - a) theta^2), where a is ``l1_ratio``."""

    l1_ratio: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "l1_ratio", check_number("l1_ratio", self.l1_ratio, 0, 1))

    @property
    def _terms(self) -> tuple[float, float, float]:
        return self.coefficient * self.l1_ratio, self.coefficient * (1 - self.l1_ratio), 0.0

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
    def _terms(self) -> tuple[float, float, float]:
        return 0.0, 0.0, self.coefficient

    def __str__(self) -> str:
        return f"Pooling({self.coefficient:.3g}{', profile' if self.profile else ''})"


# Saved models hold a family's position here, counted from 1: append, and never reorder.
FAMILIES: dict[str, type[Penalty]] = {
    "lasso": Lasso,
    "ridge": Ridge,
    "elastic_net": ElasticNet,
    "pooling": Pooling,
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


def stack_weights(penalties: Sequence[Penalty | None], like: Tensor) -> Tensor:
    """``len(penalties) x (3 + d)`` weights, for a tensor whose last dimension is d."""
    d = like.shape[-1]
    rows = [(*((0, 0, 0) if p is None else p._terms), *_profile(p, d, 1)) for p in penalties]
    weights = like.new_tensor(rows)
    weights[:, 3:].log_()
    return weights


def penalty_value(weights: Tensor, log_theta: Tensor) -> Tensor:
    """P for ``batch x (3 + d)`` weights and ``batch x d`` values of ln theta."""
    return penalty_derivatives(weights, log_theta)[0]


def penalty_derivatives(weights: Tensor, log_theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """P, its gradient in ln theta, and the diagonal part of its Hessian.

    The Hessian is that diagonal, less w_3 / d in every entry.
    """
    linear, quadratic, pooling, offset = weights.split([1, 1, 1, log_theta.shape[-1]], -1)
    theta = log_theta.exp()
    first, second = linear * theta, quadratic * theta * theta
    spread = log_theta - offset
    spread = spread - spread.mean(-1, keepdim=True)
    pull = pooling * spread
    value = torch.addcmul(first + second, pull, spread, value=0.5).sum(-1)
    return value, first.add(second, alpha=2) + pull, first.add(second, alpha=4) + pooling
