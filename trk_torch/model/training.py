"""Fitting a model: from its data to samples, and from their fits back into its state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch

from trk_torch.core.parameters import Parameters
from trk_torch.core.penalties import Penalty
from trk_torch.data.sample import Sample
from trk_torch.model.diagnosis import diagnose
from trk_torch.model.penalized_gp import PenalizedGP
from trk_torch.surrogate.prediction import Prediction
from trk_torch.tuning.average import FittedAverage, stack_averages
from trk_torch.tuning.batch import refit_output
from trk_torch.tuning.outputs import fit_outputs
from trk_torch.tuning.validation import squared_scores


@torch.inference_mode(False)
def fit_model(model: PenalizedGP, progress: bool | None, previous: PenalizedGP | None) -> None:
    """Fit in place: afresh, or from a ``previous`` model's parameters and penalties."""
    if model.variance_scale.shape != model.train_targets.shape[:-1]:
        raise ValueError("A batch of fantasies shares one theta. Fit a new model to each.")
    samples, m = _samples(model), model.num_outputs
    if previous is None:
        sets = (slice(first, first + m) for first in range(0, len(samples), m))
        results = [
            fit for own in sets for fit in fit_outputs(samples[own], model._options[own], progress)
        ]
    else:
        starts = previous._fit_parameters().pack().detach().view(len(samples), -1)
        fixed = cast(list[Penalty | None], previous._penalties())
        earlier = zip(
            samples, starts, fixed, previous.variance_scale.flatten().tolist(), strict=True
        )
        results = [refit_output(*each) for each in earlier]

    model._standardize()
    points, penalties, scales, reports, averages = zip(*results, strict=True)
    if model.config.averages:
        _hold(model, averages)
    found = torch.stack(points).view(*model.variance_scale.shape, -1)
    model._set_fit_parameters(Parameters.unpack(found, model._width))
    model.variance_scale.copy_(found.new_tensor(scales).view_as(model.variance_scale))
    model._write_penalties(penalties)
    model._reports = list(reports)
    left_out = model.eval().leave_one_out()
    if model.config.calibrate and not isinstance(model._options[0], Penalty | None):
        _share_calibration(model, left_out, [report.shared for report in reports])
    findings = diagnose(model, samples, left_out)
    model._reports = [
        replace(report, notes=(*report.notes, *found)) if found else report
        for report, found in zip(reports, findings, strict=True)
    ]


def _share_calibration(model: PenalizedGP, left_out: Prediction, shared: list[bool]) -> None:
    """Divide the common factor among the outputs, as their leave-one-out errors ask."""
    if not any(shared):
        return
    mean, std = map(model._columns.given, (left_out.mean, left_out.std))
    scores = squared_scores(model.train_targets - mean, std.square()).nanmean(-1).nan_to_num(0)
    usual = scores.masked_fill(scores < 1e-3, torch.nan).nanmean(-1, keepdim=True).nan_to_num(1)
    own = (model.variance_scale * scores / usual.clamp_max(1)).clamp_min(1)
    mask = own.new_tensor(shared, dtype=torch.bool).view_as(own)
    model.variance_scale.copy_(torch.where(mask, own, model.variance_scale))
    model._solved()


def _samples(model: PenalizedGP) -> list[Sample]:
    """The rows that each output, of each batch member, has a value in."""
    X, y, y_var = model._inputs().detach(), model.train_targets.detach(), model._known_noise
    X, y = X.reshape(-1, *X.shape[-2:]), y.reshape(-1, y.shape[-1])
    numbers, samples = model._table_rows, []
    size = len(numbers) + (len(model._failures.rows) if model._failures else 0)
    for index, present in enumerate(~y.isnan()):
        rows = present.nonzero().flatten()
        variances = None if y_var is None else y_var.reshape(y.shape)[index, rows]
        groups = None if model._groups is None else model._groups[rows.cpu()]
        sample = Sample.of(
            X[index, rows], y[index, rows], variances, model.config, groups, model._levels
        )
        if len(rows) < size:
            sample = sample._replace(
                table_rows=[numbers[row] for row in rows.tolist()], table_size=size
            )
        samples.append(sample)
    return samples


def _hold(model: PenalizedGP, averages: Sequence[FittedAverage]) -> None:
    """Keep the outputs' shapes, and limit the warps to those of each leading shape."""
    shapes, batch = model.shapes, model.variance_scale.shape
    kernels, points, weights = stack_averages(averages)
    shapes.hold(kernels, points.view(*batch, *points.shape[1:]), weights.view(*batch, -1))
    leads = [average.lead for average in averages]
    for limit, part in ((shapes.input_limit, "inputs"), (shapes.output_limit, "output")):
        limit.mul_(
            limit.new_tensor([lead.warp in (part, "both") for lead in leads]).view(*batch, 1)
        )
