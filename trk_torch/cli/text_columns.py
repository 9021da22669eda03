"""Using a column of text where it helps."""

import math
import warnings
from collections.abc import Callable

import trk_torch as trk
from trk_torch.cli.runs import Runs

# The least share of the error that a column removes which must be its own effect in the model.
# Two nearly exact fits differ by chance.
_OWN_SHARE = 0.1


def fit_what_helps(runs: Runs, fit: Callable[[Runs], "trk.TRKModel"]) -> "trk.TRKModel":
    """Fit, and drop each column on trial that does not lower the cross-validated error."""

    def quietly(runs: Runs) -> tuple["trk.TRKModel", list[warnings.WarningMessage]]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            return fit(runs), caught

    (model, said), idle = quietly(runs), []
    for column, name in zip(runs.on_trial, runs.names(runs.on_trial), strict=True):
        if len(runs.inputs) == 1:
            break
        try:
            simpler, its = quietly(runs.without(column))
        except trk.DataError:  # Only this column tells some runs apart.
            continue
        if not _helps(name, model, simpler):
            runs, model, said = runs.without(column), simpler, its
            idle.append(name)
    if idle:
        text = f"Not used as inputs, being text that does not help to predict: {', '.join(idle)}."
        warnings.warn(f"{text} To use one, pass --categorical.", stacklevel=1)
    for warning in said:
        warnings.warn(warning.message, stacklevel=1)
    return model


def _helps(name: str, model: "trk.TRKModel", simpler: "trk.TRKModel") -> bool:
    errors, others = _squared_errors(model), _squared_errors(simpler)
    output = min(range(len(errors)), key=lambda k: errors[k] / others[k])
    removed, X = others[output] - errors[output], model.original_inputs
    if not removed > others[output] / math.sqrt(len(X)):
        return False
    with warnings.catch_warnings(action="ignore"):
        share = trk.sobol_indices(model, output=output, samples=256).total[name]
    variance = float(model.predict(X).mean.reshape(len(X), -1)[:, output].var())
    return share * variance > _OWN_SHARE * removed


def _squared_errors(model: "trk.TRKModel") -> list[float]:
    tunings = model.tuning if model.num_outputs > 1 else [model.tuning]
    misses = model.leave_one_out().mean.reshape(-1, len(tunings)).T - model.train_targets
    pairs = zip(tunings, misses.square().nanmean(-1).tolist(), strict=True)
    return [max(tuning.rmse**2 if tuning else otherwise, 1e-300) for tuning, otherwise in pairs]
