"""Which inputs matter: Sobol' indices of a model's mean."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

from trk_torch.analysis.columns import input_box, input_levels, single_output
from trk_torch.core.config import check_count
from trk_torch.data.messages import FitWarning, Message
from trk_torch.model.diagnosis import no_skill
from trk_torch.model.trk_model import TRKModel

# Inputs are dependent if the others explain this share of one's variance, far beyond chance.
_DEPENDENT_SHARE, _CHANCE = 0.2, 1e-3


class SobolIndices(NamedTuple):
    """Shares of the output's variance, by input name.

    Attributes:
        first_order: What each input explains alone.
        total: What it explains together with all its interactions.
    """

    first_order: dict[str, float]
    total: dict[str, float]


def sobol_indices(
    model: TRKModel,
    bounds: Any = None,
    *,
    output: int | str | None = None,
    samples: int = 4096,
    seed: int = 0,
) -> SobolIndices:
    """Sobol' indices for inputs that are independent and uniform in a box, or over their levels.

    They are quasi-Monte Carlo estimates, so a true 0 may come out slightly negative. A
    warning says if the runs' inputs depend on each other, or the model has no skill.

    Args:
        model: A fitted model.
        bounds: ``2 x d`` lower and upper bounds, as in BoTorch, or a mapping from input names to
            (lower, upper), or to some levels. By default, the range of the training data.
        output: The number or name of the output, if the model has several.
        samples: A power of two. The model is evaluated at d + 2 times as many points.
        seed: Seeds the Sobol' sequence.
    """
    model, names = single_output(model, output), model.input_labels
    if check_count("samples", samples, 2) & (samples - 1):
        raise ValueError(f"samples={samples} is not a power of two. Pass one, such as 4096.")
    lower, upper = input_box(model, bounds).cpu().numpy()
    levels = input_levels(model, bounds)

    if doubts := _doubts(model):
        warnings.warn(FitWarning(*doubts), stacklevel=2)

    def mean(unit: Any) -> Any:
        X = lower + unit.T[:, : len(names)] * (upper - lower)
        for k, values in levels.items():
            X[:, k] = np.take(values, (unit[k] * len(values)).astype(int), mode="clip")
        return model.predict(X).mean

    # SciPy fails on one input, so that gets an idle second one.
    inputs = [scipy.stats.uniform()] * max(2, len(names))
    found = scipy.stats.sobol_indices(func=mean, n=samples, dists=inputs, rng=seed)
    first_order, total = (
        dict(zip(names, np.ravel(shares).tolist(), strict=False))
        for shares in (found.first_order, found.total_order)
    )
    return SobolIndices(first_order, total)


def _doubts(model: TRKModel) -> list[Message]:
    doubts = []
    if dependent := _dependent_inputs(model):
        text = (
            "In the runs, {columns} depend on other inputs. Sobol' indices vary every input "
            "freely, so they mislead: they rest on combinations that were never run."
        )
        doubts.append(Message(text, columns=dependent))
    if no_skill(model, model.leave_one_out())[0]:
        text = (
            "The model predicts {columns} no better than its mean does, so Sobol' indices mislead: "
            "they share out chance patterns."
        )
        doubts.append(Message(text, columns=model.output_labels))
    return doubts


def _dependent_inputs(model: TRKModel) -> tuple[str, ...]:
    """The inputs that a linear function of the others and their squares predicts."""
    X = np.unique(model.original_inputs.cpu().numpy(), axis=0)
    varying = np.flatnonzero(
        (np.ptp(X, axis=0) > 0) & ~np.isin(model.input_labels, list(model.levels))
    )
    z, n, found = scipy.stats.zscore(X[:, varying]), len(X), []
    for place, column in enumerate(varying):
        own, others = z[:, place], np.delete(z, place, 1)
        for terms in (others, np.hstack([others, others**2 - 1])):
            fitted, _, rank, _ = np.linalg.lstsq(terms, own, rcond=None)
            share = 1 - np.mean((own - terms @ fitted) ** 2)
            if 0 < rank < n - 1 and share > _DEPENDENT_SHARE:
                chance = scipy.stats.beta.sf(share, rank / 2, (n - 1 - rank) / 2)
                found += [model.input_labels[column]] * int(chance < _CHANCE / len(varying))
    return tuple(dict.fromkeys(found))
