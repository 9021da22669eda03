"""The shapes that an average uses, and their solved system."""

from typing import NamedTuple

import torch
from torch import Tensor

from trk_torch.core.blind_spots import BlindSpots
from trk_torch.core.kernels import KERNELS
from trk_torch.core.kriging_system import Features, KrigingSystem
from trk_torch.core.mixture import Mixture
from trk_torch.core.parameters import Parameters


def lead_mask(weights: Tensor) -> Tensor:
    """True at the greatest of ``batch x K`` weights."""
    places = torch.arange(weights.shape[-1], device=weights.device)
    return places == weights.argmax(-1, keepdim=True)


class Ensemble(NamedTuple):
    """``K`` shapes as a model stores them. See ``gp.shapes.Shapes`` for the fields."""

    x_range: Tensor
    y_range: Tensor
    kernels: Tensor
    points: Tensor
    weights: Tensor
    held_sigma2: Tensor
    given: Tensor | None

    def select(self, lead: Parameters, *, lead_only: bool = False) -> "Selection":
        """The shapes that any batch member uses, given the leading shape's parameters."""
        is_lead = lead_mask(self.weights)
        weights = is_lead.to(self.weights) if lead_only else self.weights
        used = weights.reshape(-1, weights.shape[-1]).any(0).nonzero().flatten()
        points = torch.where(is_lead.unsqueeze(-1), lead.pack().unsqueeze(-2), self.points)
        codes = self.kernels.reshape(-1, weights.shape[-1])[0, used].tolist()
        return Selection(
            used,
            tuple(list(KERNELS)[int(code)] for code in codes),
            Parameters.unpack(points.index_select(-2, used), lead.log_theta.shape[-1]),
            weights.index_select(-1, used),
        )


class Selection(NamedTuple):
    """Some of the shapes: their places, kernels, and ``batch x K`` parameters and weights."""

    places: Tensor
    kernels: tuple[str, ...]
    parameters: Parameters
    weights: Tensor

    def of_lead(self, tensor: Tensor, dims: int = 0) -> Tensor:
        """The leading shape's part of a tensor that has ``dims`` dimensions after ``batch x K``."""
        is_lead = lead_mask(self.weights)
        return torch.where(is_lead.view(*is_lead.shape, *[1] * dims), tensor, 0).sum(-1 - dims)


class Average(NamedTuple):
    """The solved system of ``batch x K`` shapes, their nuggets, and what the design hides."""

    system: KrigingSystem
    shapes: Selection
    nugget: Tensor
    blind_spots: BlindSpots | None

    def mixture(self, centre: Tensor, relative: Tensor) -> Mixture:
        """The function's distribution, from ``KrigingSystem.mean_and_variance``."""
        return Mixture.of(self.system, self.shapes.weights.unsqueeze(-1), centre, relative)

    def at(self, x: Tensor, features: Features | None = None) -> Mixture:
        """The function's distribution at ``batch x k x d`` standardised points."""
        mixture = self.mixture(*self.system.mean_and_variance(x.unsqueeze(-3), features))
        if self.blind_spots is None:
            return mixture
        return mixture._replace(known=self.blind_spots.effects(x).square().sum(-1).unsqueeze(-2))

    def observed(self, mixture: Mixture, measured: Tensor | None) -> Mixture:
        """With a new run's noise: ``batch x k`` measured variances, or the nuggets where NaN."""
        system = self.system
        noise = system.sigma2.unsqueeze(-1) * (self.nugget + system.floor.unsqueeze(-1))
        if measured is None:
            return mixture._replace(noise=noise)
        measured = measured.unsqueeze(-2)
        known = measured.nan_to_num(0) + (0 if mixture.known is None else mixture.known)
        return mixture._replace(noise=noise * measured.isnan(), known=known)
