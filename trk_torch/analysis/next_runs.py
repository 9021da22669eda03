"""Proposing runs through BoTorch."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.optim import optimize_acqf
from torch import Tensor

from trk_torch.analysis.columns import input_box, single_output
from trk_torch.core.config import check_count
from trk_torch.data.messages import DataError, Message
from trk_torch.model.trk_model import TRKModel

# As shares of the box's sides: a proposal this near another, or a finished run, repeats it.
_SAME_PROPOSAL, _SAME_RUN = 1e-3, 1e-6


class _OnUnitCube(AcquisitionFunction):
    """An acquisition function of rescaled inputs, so that its optimiser sees no units."""

    def __init__(self, inner: AcquisitionFunction, box: Tensor) -> None:
        super().__init__(inner.model)
        self.inner, self.box = inner, box

    def points(self, unit: Tensor) -> Tensor:
        return torch.lerp(self.box[0], self.box[1], unit)

    def forward(self, X: Tensor) -> Tensor:
        return self.inner(self.points(X))


def suggest(
    model: TRKModel,
    minimize: Sequence[int | str] = (),
    maximize: Sequence[int | str] = (),
    *,
    n: int = 1,
    bounds: Any = None,
    seed: int = 0,
) -> dict[str, Any]:
    """Propose the next runs by expected improvement.

    Args:
        model: A fitted model.
        minimize: The output to make small, by name or number, in a list.
        maximize: Or the one to make large.
        n: How many runs.
        bounds: As in ``sobol_indices``.
        seed: Seeds the search. The global generator is left as it was.

    Returns:
        A table as a dictionary of arrays: each input, then the output's ``_mean`` and ``_std``.
    """
    goals = [*minimize, *maximize]
    if len(goals) != 1:
        raise ValueError("Pass one output in minimize or maximize, such as minimize=['drag'].")
    model = single_output(model, goals[0])
    points = next_runs(model, input_box(model, bounds), n, bool(maximize), seed).cpu().numpy()
    prediction, (name,) = model.predict(points), model.output_labels
    table = dict(zip(model.input_labels, points.T, strict=True))
    return table | {f"{name}_mean": prediction.mean, f"{name}_std": prediction.std}


def next_runs(model: TRKModel, box: Tensor, count: int, maximize: bool, seed: int) -> Tensor:
    """``count x d`` points in a ``2 x d`` box, each chosen given the ones before it.

    They improve on the best mean at the runs so far, which for noise-free data is the best run.
    A point that would repeat another gives way to one in the largest gap.
    """
    if (box[0] == box[1]).all():
        text = "Every input is fixed, so there is nothing to choose. Widen {option}."
        raise DataError(Message(text, option=("bounds", None)))
    runs = model.original_inputs
    fitted = model.predict(runs).mean
    best = fitted.max() if maximize else fitted.min()
    unit = (1 if maximize else -1) * (float(fitted.std(correction=0)) or 1.0)
    gain = GenericMCObjective(lambda samples, X: (samples[..., 0] - best) / unit)
    cube = torch.stack([torch.zeros_like(box[0]), torch.ones_like(box[0])])
    chosen, fillers = box[:0], 0
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(check_count("seed", seed, 0))
        for _ in range(check_count("n", count, 1)):
            pending = chosen if len(chosen) else None
            improvement = qLogExpectedImprovement(model, 0.0, objective=gain, X_pending=pending)
            acquisition = _OnUnitCube(improvement, box)
            point, _ = optimize_acqf(
                acquisition,
                cube,
                q=1,
                num_restarts=10,
                raw_samples=512,
                retry_on_optimization_warning=False,
            )
            point = acquisition.points(point).detach()
            if _gap(point, chosen, box) < _SAME_PROPOSAL or _gap(point, runs, box) < _SAME_RUN:
                spread = acquisition.points(torch.rand(1024, len(cube[0]), dtype=box.dtype))
                point = spread[_gap(spread, torch.cat([runs, chosen]), box).argmax(0, keepdim=True)]
                fillers += 1
            chosen = torch.cat([chosen, point])
    if fillers:
        warnings.warn(
            f"The model is sure where the optimum is, so {fillers} of the {count} runs fill the "
            "largest gaps in the data instead of repeating it.",
            stacklevel=1,
        )
    return chosen


def _gap(points: Tensor, others: Tensor, box: Tensor) -> Tensor:
    """Each point's distance to the nearest of the others, in sides of the box."""
    if not len(others):
        return points.new_full(points.shape[:1], torch.inf)
    sides = torch.where(box[1] > box[0], box[1] - box[0], box[0].abs().clamp_min(1e-12))
    return torch.cdist((points - box[0]) / sides, (others - box[0]) / sides, p=torch.inf).amin(-1)
