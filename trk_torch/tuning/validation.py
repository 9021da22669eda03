"""Cross-validation with folds and candidates as one batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from trk_torch.core.design import Design
from trk_torch.core.kriging_system import KrigingSystem
from trk_torch.core.likelihood import added_diagonal
from trk_torch.core.mixture import Mixture
from trk_torch.core.newton import Status
from trk_torch.core.penalties import Penalty, Weights
from trk_torch.core.theta_fitter import OnFinished, ThetaFitter
from trk_torch.data.sample import Sample
from trk_torch.tuning.folds import Fold, pad


@dataclass(frozen=True, eq=False)
class GSCVResult:
    """What a search over ``C`` candidates and ``F`` folds found. Its tensors are on the CPU.

    Attributes:
        best: The chosen candidate.
        candidates: The penalties that were tried. None is no penalty.
        scores: ``C x F`` mean squared errors on the held-out rows; infinite for a failed fit.
        theta: ``C x F x d`` fitted theta.
        calibration: ``C`` mean squares of the held-out errors over their predicted deviations.
    """

    best: Penalty | None
    candidates: tuple[Penalty | None, ...]
    scores: Tensor
    theta: Tensor
    calibration: Tensor

    @property
    def best_index(self) -> int:
        return self.candidates.index(self.best)

    @property
    def rmse(self) -> float:
        """The chosen candidate's cross-validated error."""
        return float(self.scores[self.best_index].mean().sqrt())

    @property
    def standard_errors(self) -> Tensor:
        """The ``C`` standard errors of the mean scores; zero if there is one fold."""
        folds = self.scores.shape[1]
        return (self.scores.var(1, correction=min(1, folds - 1)) / folds).sqrt()


class HeldOut(NamedTuple):
    """The results of ``F x C`` fits.

    Attributes:
        errors: ``F x C x t`` held-out errors in y's units: zero in padding, infinite on failure.
            For shared outputs, the root mean square of their standardised errors.
        squared_z: ``F x C`` sums of the squared errors over their predicted variances.
        theta: ``F x C x d`` fitted theta.
    """

    errors: Tensor
    squared_z: Tensor
    theta: Tensor

    @classmethod
    def join(cls, parts: Sequence[Self], dim: int) -> Self:
        """Join results along the folds (0) or the candidates (1)."""
        return cls(*(torch.cat(column, dim) for column in zip(*parts, strict=True)))

    def tables(self, folds: Sequence[Fold]) -> tuple[Tensor, Tensor, Tensor]:
        """The ``scores``, ``theta`` and ``calibration`` of a ``GSCVResult``."""
        errors, squared_z, theta = (part.cpu() for part in self)
        sizes = errors.new_tensor([len(test) for _, test in folds])
        return (
            errors.square().sum(-1).T / sizes,
            theta.transpose(0, 1),
            squared_z.sum(0) / sizes.sum(),
        )


def squared_scores(errors: Tensor, variances: Tensor | float) -> Tensor:
    """Squared errors over their variances, counted up to ten deviations.

    Without the limit, a fold whose training outputs are all equal would decide the calibration.
    """
    return (errors.square() / variances).clamp_max(100)


def fold_widths(folds: Sequence[Fold]) -> tuple[int, int]:
    """The most training rows and the most test rows in any fold."""
    return max(len(train) for train, _ in folds), max(len(test) for _, test in folds)


class CrossValidation:
    """Some folds of each sample in turn, padded to ``widths`` and standardised by themselves."""

    def __init__(
        self, samples: Sequence[Sample], folds: Sequence[Fold], widths: tuple[int, int]
    ) -> None:
        device, self.folds = samples[0].X.device, len(folds)
        training = pad([train for train, _ in folds], widths[0], device)
        index, tested = pad([test for _, test in folds], widths[1], device)
        designs, scalings = zip(*(sample.designs(*training) for sample in samples), strict=True)
        self.fitter = ThetaFitter(Design.join(designs), samples[0].config)
        tests = zip(samples, designs, scalings, strict=True)
        self.test = Design.join(
            [s.design(index, tested, scaling, d.terms) for s, d, scaling in tests]
        )
        self.spreads = samples[0].spreads
        self.y_scale = torch.cat([scaling.y_scale for scaling in scalings])

    def run(self, weights: Weights, on_finished: OnFinished = None) -> list[HeldOut]:
        """Fit every fold under each penalty (see ``ThetaFitter.fit``), and test each sample."""
        found = self.fitter.fit(weights, on_finished)
        owner = self.fitter.owners(weights.lasso.shape[-2])
        errors, squared_z = self.fitter.shared(self._test, owner, found.point)
        errors = torch.where((found.status == Status.FAILED)[:, None], torch.inf, errors)
        parts = (errors, squared_z, self.fitter.unpack(found.point).log_theta.exp())
        by_fold = (part.unflatten(0, (len(self.y_scale), -1)).split(self.folds) for part in parts)
        return [HeldOut(*own) for own in zip(*by_fold, strict=True)]

    def _test(self, owner: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        design, parameters = self.fitter.design.take(owner), self.fitter.unpack(points)
        system = KrigingSystem.solve(design, parameters, self.fitter.config)
        test = self.test.take(owner)
        y, tested, unit = test.y, test.rows, self.y_scale[owner]
        if test.outputs is not None:
            system, y = system.with_shared(test, parameters, self.fitter.config)
        mean, variance = system.mean_and_variance(test.x)
        variance += added_diagonal(test, parameters)
        if system.warps is None:
            variance = variance * system.sigma2.unsqueeze(-1)
        else:
            mean, variance = Mixture.of(system, tested.new_ones(()), mean, variance).parts()
        errors = (y - mean) * tested
        squared_z = squared_scores(errors, variance).sum(-1)
        if self.spreads is None:
            return errors * unit, squared_z
        return (errors / self.spreads).square().mean(0).sqrt(), squared_z.mean(0)
