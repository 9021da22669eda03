"""The measured noise of a new run, for each member of a batch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from trk_torch.core.design import Design
from trk_torch.core.levels import Levels
from trk_torch.core.noise_field import NoiseField
from trk_torch.data.repeats import find_repeats


class RunNoise(NamedTuple):
    """A field for each member whose noise is known or replicated, and None for the others."""

    batch: torch.Size
    fields: list[NoiseField | None]
    levels: Levels | None

    def __call__(self, x: Tensor) -> Tensor:
        """``batch x k`` standardised variances at standardised points; NaN where not measured."""
        shape = torch.broadcast_shapes(x.shape[:-2], self.batch)
        # Where the points have more members than the model, they share its fields.
        fields = torch.arange(len(self.fields), device=x.device).view(self.batch).expand(shape)
        x = (x if self.levels is None else self.levels.one_hot(x)).expand(*shape, -1, -1)
        variances = x.new_full(x.shape[:-1], math.nan)
        for number, field in enumerate(self.fields):
            if field is not None:
                own = fields == number
                variances[own] = field(x[own])
        return variances


def measure_run_noise(design: Design) -> RunNoise | None:
    """The noise that a design's known variances or replicates show, if any do."""
    xs = design.x if design.levels is None else design.levels.one_hot(design.x)
    batch, (n, d) = design.y.shape[:-1], xs.shape[-2:]
    xs, ys = xs.expand(*batch, n, d).reshape(-1, n, d), design.y.reshape(-1, n)
    fields: list[NoiseField | None] = []
    for member, (x, y) in enumerate(zip(xs.detach(), ys.detach(), strict=True)):
        rows = design.rows.expand_as(design.y).reshape(ys.shape)[member] > 0
        x, y = x[rows], y[rows]
        if design.noise is not None:
            fields.append(
                NoiseField.of(x, design.noise.expand_as(design.y).reshape(ys.shape)[member, rows])
            )
        elif (repeats := find_repeats(x, y, None)).measure_noise:
            sites, variances, freedom = repeats.variances(y)
            fields.append(NoiseField.of(x[sites], variances, freedom))
        else:
            fields.append(None)
    return RunNoise(batch, fields, design.levels) if any(fields) else None
