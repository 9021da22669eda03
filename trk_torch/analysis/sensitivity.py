"""Which inputs matter: Sobol' indices of a model's mean."""

from typing import Any, NamedTuple

import numpy as np
import scipy.stats

from trk_torch.analysis.columns import input_box, single_output
from trk_torch.core.config import check_count
from trk_torch.model.trk_model import TRKModel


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
    """Sobol' indices for inputs that are independent and uniform in a box.

    They are quasi-Monte Carlo estimates, so a true 0 may come out slightly negative.

    Args:
        model: A fitted model.
        bounds: ``2 x d`` lower and upper bounds, as in BoTorch, or a mapping from input names to
            (lower, upper). By default, the range of the training data.
        output: The number or name of the output, if the model has several.
        samples: A power of two. The model is evaluated at d + 2 times as many points.
        seed: Seeds the Sobol' sequence.
    """
    model, names = single_output(model, output), model.input_labels
    if check_count("samples", samples, 2) & (samples - 1):
        raise ValueError(f"samples={samples} is not a power of two. Pass one, such as 4096.")
    lower, upper = input_box(model, bounds).cpu().numpy()

    def mean(unit: Any) -> Any:
        return model.predict(lower + unit.T[:, : len(names)] * (upper - lower)).mean

    # SciPy fails on one input, so that gets an idle second one.
    inputs = [scipy.stats.uniform()] * max(2, len(names))
    found = scipy.stats.sobol_indices(func=mean, n=samples, dists=inputs, rng=seed)
    first_order, total = (
        dict(zip(names, np.ravel(shares).tolist(), strict=False))
        for shares in (found.first_order, found.total_order)
    )
    return SobolIndices(first_order, total)
