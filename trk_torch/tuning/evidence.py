"""What held-out rows say of some shapes: their weights, and how wide the intervals should be."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from trk_torch.core.shape_fitter import Shape
from trk_torch.tuning.validation import GSCVResult, squared_scores

# On m held-out rows, a weight goes as the error to the power of -_SHARPNESS sqrt(m).
_SHARPNESS = 1.3
# The norm of those errors. Squares follow one wild row, and absolute values forgive a wild shape.
_NORM = 1.5
_LEAST_WEIGHT = 0.03
# On this many held-out rows, calibration doubles the variance for its own uncertainty.
_FEW_ROWS = 15


@dataclass(frozen=True, eq=False)
class ShapeResult(GSCVResult):
    """How ``C`` shapes did on ``F`` folds. ``candidates`` are their penalties.

    Attributes:
        shapes: Their names.
        weights: ``C`` shares of the prediction.
        average_rmse: The held-out error of the average, weighted in each fold by the other folds.
        held_out: What the folds kept together, such as "rows" or "10 runs".
    """

    shapes: tuple[str, ...]
    weights: Tensor
    average_rmse: float
    held_out: str

    @property
    def best_index(self) -> int:
        return int(self.weights.argmax())

    @property
    def rmse(self) -> float:
        """The average's cross-validated error."""
        return self.average_rmse


class Evidence(NamedTuple):
    """The predictions of ``K`` shapes for the ``t`` test rows of ``F`` folds, standardised.

    Attributes:
        errors: ``F x K x t`` in the output's own units.
        residuals: ``F x K x t`` errors of the warped output.
        variances: ``F x K x t`` part of their variances that calibration scales.
        known: ``F x K x t`` part from measured noise, which it does not.
        theta: ``F x K x d``.
        votes: ``F x 1 x t`` how much each row counts towards the weights. Padding does not.
        shares: The same for the reported error and the calibration.
    """

    errors: Tensor
    residuals: Tensor
    variances: Tensor
    known: Tensor
    theta: Tensor
    votes: Tensor
    shares: Tensor

    def beside(self, other: "Evidence") -> "Evidence":
        """With other shapes' predictions for the same rows."""
        *parts, _, _ = (torch.cat(pair, 1) for pair in zip(self, other, strict=True))
        return Evidence._make((*parts, self.votes, self.shares))

    def of(self, shapes: list[int]) -> "Evidence":
        """That of some of the shapes."""
        *parts, _, _ = self
        return Evidence._make((*(part[:, shapes] for part in parts), self.votes, self.shares))

    def weights(self, folds: Tensor | None = None) -> Tensor:
        """The ``K`` weights, or those on the evidence of each of ``batch x F`` masks of folds."""
        folds = torch.ones_like(self.shares[:, 0, 0]) if folds is None else folds
        count = folds @ self.votes.sum(-1)
        error = (folds @ (self.votes * self.errors.abs() ** _NORM).sum(-1) / count) ** (1 / _NORM)
        # Errors at the level of rounding are all equally good.
        weights = (-_SHARPNESS * count.sqrt() * (error + 1e-10).log()).softmax(-1)
        weights = weights * (weights >= _LEAST_WEIGHT)
        return weights / weights.sum(-1, keepdim=True)

    def calibration(self) -> float:
        """The least factor on the variances, from 1 up, at which the average is not surprised.

        An output's score is the standard normal value with its probability under the average. The
        scores' mean square has to be at most 1. Few rows say little of the tails, and get more.
        """
        factors = torch.logspace(0, 2, 101, dtype=self.errors.dtype, device=self.errors.device)
        z = self.residuals * (factors.view(-1, 1, 1, 1) * self.variances + self.known).rsqrt()
        tails = torch.minimum(*(self._average(torch.special.ndtr(side)) for side in (z, -z)))
        surprised = self._mean(squared_scores(torch.special.ndtri(tails), 1.0)).squeeze(-1) > 1
        return float(factors[surprised[:-1].sum()] * (1 + (_FEW_ROWS / self.shares.sum()) ** 2))

    def relative_errors(self, outputs: int = 1) -> Tensor:
        """The average's standardised RMSE on each of some shared outputs."""
        squares = (self.shares * self._average(self.errors).square()).unflatten(-1, (-1, outputs))
        return (outputs * squares.sum((0, 1, 2)) / self.shares.sum()).sqrt()

    def result(
        self, shapes: Sequence[Shape], weights: Tensor, unit: Tensor, held_out: str
    ) -> ShapeResult:
        """For users, with errors in the output's ``unit``."""
        scores = (self.votes * (unit * self.errors).square()).sum(-1) / self.votes.sum(-1)
        penalties = tuple(shape.penalty for shape in shapes)
        return ShapeResult(
            penalties[int(weights.argmax())],
            penalties,
            scores.T.cpu(),
            self.theta.transpose(0, 1).cpu(),
            self._mean(squared_scores(self.residuals, self.variances + self.known)).cpu(),
            tuple(map(str, shapes)),
            weights.cpu(),
            float(unit * self._mean(self._average(self.errors).square()).sqrt()),
            held_out,
        )

    def _average(self, values: Tensor) -> Tensor:
        """Over the shapes, with each fold's weights from the others, which cannot flatter it."""
        others = 1 - torch.eye(len(self.shares), dtype=values.dtype, device=values.device)
        weights = self.weights(others + (len(others) == 1))
        return (weights.unsqueeze(-1) * values).sum(-2, keepdim=True)

    def _mean(self, values: Tensor) -> Tensor:
        """Over the rows of all the folds."""
        return (self.shares * values).sum((-3, -1)) / self.shares.sum()
