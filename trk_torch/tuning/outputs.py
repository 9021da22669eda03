"""Fitting a model's outputs, in as few batches as they allow."""

from collections.abc import Sequence

from trk_torch.core.memory import budget_bytes, descent_bytes
from trk_torch.data.sample import Sample
from trk_torch.tuning.average import SHAPES
from trk_torch.tuning.folds import FOLDS
from trk_torch.tuning.gscv import GSCV
from trk_torch.tuning.one_output import FittedOutput, PenaltyOption, fit_batch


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
