"""Fitting a model's outputs: apart, in as few batches as they allow, or under one shape."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from trk_torch.core.memory import available_bytes, budget_bytes, descent_bytes
from trk_torch.data.sample import Sample
from trk_torch.tuning.average import SHAPES
from trk_torch.tuning.batch import FittedOutput, PenaltyOption, fit_batch
from trk_torch.tuning.folds import FOLDS
from trk_torch.tuning.gscv import GSCV

# Up to this many outputs, "auto" fits each alone. With more, it tries this many alone.
_FEW_OUTPUTS, _PROBES = 8, 5
# Their median must have at most this share of their error under the shared shape.
_CLEARLY_BETTER = 0.9
# A shared shape is fitted to at most this many outputs, on this share of the most rows of any.
_MOST_SHARED, _LEAST_ROWS = 128, 0.8


def fit_outputs(
    samples: Sequence[Sample], options: Sequence[PenaltyOption], progress: bool | None
) -> list[FittedOutput]:
    """Fit the outputs of one data set."""
    sample, mode = samples[0], samples[0].config.outputs
    can_share = sample.y_var is None and all(option == options[0] for option in options)
    if mode == "shared" and len(samples) > 1 and not can_share:
        raise ValueError(
            "outputs='shared' takes one penalty, and no known variances. Use outputs='separate'."
        )
    wanted = {"separate": False, "shared": len(samples) > 1, "auto": len(samples) > _FEW_OUTPUTS}
    if not (can_share and wanted[mode]) or (joint := _joint(samples)) is None:
        return fit_separately(samples, options, progress)

    together, used = joint
    (shared,), fits = fit_batch([together], options[0], progress), {}
    apart_bytes = 32.0 * len(SHAPES) * len(sample.y) ** 2 * len(samples)
    if mode == "auto" and apart_bytes < available_bytes(sample.X.device):
        fits = _better_alone(samples, used, shared, options[0], progress)
    if not fits:
        return [shared._replace(report=replace(shared.report, shared=True))] * len(samples)
    rest = [k for k in range(len(samples)) if k not in fits]
    others = fit_separately([samples[k] for k in rest], [options[k] for k in rest], progress)
    fits |= zip(rest, others, strict=True)
    return [fits[k] for k in range(len(samples))]


def _joint(samples: Sequence[Sample]) -> tuple[Sample, list[int]] | None:
    """One sample of some outputs that vary, on rows that they all have; and their numbers."""
    rows = [np.array(each.table_rows or range(len(each.y))) for each in samples]
    varying = [k for k, each in enumerate(samples) if each.y.max() > each.y.min()]
    if not varying:
        return None
    first, *others = sorted(varying, key=lambda k: -len(rows[k]))
    used, common = [first], rows[first]
    for k in others:
        if len(both := np.intersect1d(common, rows[k])) >= _LEAST_ROWS * len(rows[first]):
            used, common = [*used, k], both
    columns = {k: samples[k].y[np.searchsorted(rows[k], common).tolist()] for k in sorted(used)}
    used = [k for k, y in columns.items() if y.max() > y.min()]
    if not used:
        return None
    used = [
        used[k] for k in np.unique(np.linspace(0, len(used) - 1, _MOST_SHARED).round().astype(int))
    ]
    Y = torch.stack([columns[k] for k in used], -1)
    Y = (Y - Y.amin(0)) / (Y.amax(0) - Y.amin(0))
    # Generic weights, so that y repeats a row only where every output does.
    y = Y @ torch.arange(1, len(used) + 1, dtype=Y.dtype, device=Y.device).square().sin()
    own = samples[first].select(torch.tensor(np.searchsorted(rows[first], common), device=Y.device))
    joint = Sample.of(own.X, y, None, own.config, own.groups, own.levels)._replace(outputs=Y)
    size = max(samples[first].table_size, len(rows[first]))
    return joint._replace(table_rows=common.tolist(), table_size=size), used


def _better_alone(
    samples: Sequence[Sample],
    used: list[int],
    shared: FittedOutput,
    option: PenaltyOption,
    progress: bool | None,
) -> dict[int, FittedOutput]:
    """The fits alone of a few outputs, from easy to hard, if they do clearly better."""
    if shared.report.tuning is None:
        return {}
    evidence = shared.average and shared.average.evidence
    errors = (
        torch.full((len(used),), shared.report.tuning.rmse, device="cpu")
        if evidence is None
        else evidence.relative_errors(len(used)).cpu()
    )
    ranks = ((np.arange(_PROBES) + 0.5) * len(used) / _PROBES).astype(int)
    places = errors.argsort(stable=True)[np.unique(ranks)].tolist()
    fits = fit_separately([samples[used[k]] for k in places], [option] * len(places), progress)
    ratios = [
        fit.report.tuning.rmse / float(samples[used[k]].y.std() * errors[k] + 1e-300)
        for k, fit in zip(places, fits, strict=True)
        if fit.report.tuning is not None
    ]
    better = bool(ratios) and np.median(ratios) < _CLEARLY_BETTER
    return dict(zip((used[k] for k in places), fits, strict=True)) if better else {}


def fit_separately(
    samples: Sequence[Sample], options: Sequence[PenaltyOption], progress: bool | None
) -> list[FittedOutput]:
    """Give each sample the fit that it would get alone."""
    batches: list[list[int]] = []
    for index, (sample, option) in enumerate(zip(samples, options, strict=True)):
        most = _most_in_a_batch(sample, option)
        open_ones = (b for b in reversed(batches) if len(b) < most and options[b[0]] == option)
        if batch := next((b for b in open_ones if samples[b[0]].is_like(sample)), None):
            batch.append(index)
        else:
            batches.append([index])
    results: dict[int, FittedOutput] = {}
    for batch in batches:
        found = fit_batch([samples[index] for index in batch], options[batch[0]], progress)
        results |= zip(batch, found, strict=True)
    return [results[index] for index in range(len(samples))]


def _most_in_a_batch(sample: Sample, option: PenaltyOption) -> int:
    """As many as keep the optimiser within a quarter of the budget. A splitter may look at y."""
    if isinstance(option, GSCV) and hasattr(option.folds, "get_n_splits"):
        return 1
    (n, d), levels = sample.X.shape, 0 if sample.levels is None else len(sample.levels.value)
    each = FOLDS * len(SHAPES) * descent_bytes(n, d, 2 * (d + levels) + 4)
    return int(budget_bytes(sample.config, sample.X.device) / 4 // each)
