"""Using a column of text where it helps, and predicting without it."""

import math
import warnings
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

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


def predict_over_levels(
    model: Any, X: list[list[Any]], absent: list[int], level: float, with_noise: bool
) -> tuple[Any, ...]:
    """The mean, deviation and interval, averaged over the runs' levels of the ``absent`` inputs."""
    if not absent:
        prediction = model.predict(X, with_noise)
        return prediction.mean, prediction.std, *prediction.interval(level)
    levels = [model.levels[model.input_labels[k]] for k in absent]
    predictions = []
    for values in model.original_inputs[:, absent].unique(dim=0).tolist():
        for k, value, names in zip(absent, values, levels, strict=True):
            for row in X:
                row[k] = names[int(value)] if isinstance(names[0], str) else value
        predictions.append(model.predict(X, with_noise))
    predictions[0].interval(level)  # It checks the level.
    mean = sum(each.mean for each in predictions) / len(predictions)
    std = (
        sum(each.std**2 + (each.mean - mean) ** 2 for each in predictions) / len(predictions)
    ) ** 0.5
    z = NormalDist().inv_cdf((1 + level) / 2)
    return mean, std, mean - z * std, mean + z * std
