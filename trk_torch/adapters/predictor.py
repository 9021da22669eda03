"""Predicting from a saved model without importing GPyTorch or BoTorch, which takes seconds."""

import os
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.design import Design, Scaling
from trk_torch.core.levels import Levels
from trk_torch.core.parameters import Parameters
from trk_torch.data.categories import check_levels
from trk_torch.data.checks import Device, labels, prediction_points, resolve_device
from trk_torch.surrogate.average import Ensemble
from trk_torch.surrogate.file import read_file, reading
from trk_torch.surrogate.prediction import Columns, Prediction, predict
from trk_torch.surrogate.solution import State

_SCALING = ("input_mean", "input_scale", "output_mean", "output_scale")


class Predictor:
    """The part of a ``TRKModel`` that predicts. Its attributes are the model's."""

    def __init__(self, description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        X, outputs = tensors["X"], description["outputs"]
        self.original_inputs, self.batch_shape, self.num_outputs = X, X.shape[:-2], outputs
        self.input_names = description["input_names"] and tuple(description["input_names"])
        self.input_labels = labels(self.input_names, "x", X.shape[-1])
        self.output_labels = tuple(labels(description["output_names"], "y", outputs))
        self._categories = {k: tuple(levels) for k, levels in description["categories"]}
        self.levels = {self.input_labels[k]: levels for k, levels in self._categories.items()}
        self._solution = _state(Config(**description["config"]), outputs > 1, tensors).solve()

    def predict(self, X: Any, observation_noise: bool = False) -> Prediction:
        """As ``TRKModel.predict``."""
        d, device = len(self.input_labels), self.original_inputs.device
        points = prediction_points(X, d, self.input_names, device, self._categories)
        if (levels := self._solution.scaling.levels) is not None:
            check_levels(points, levels, self.input_labels, self._categories)
        columns = Columns(self.num_outputs > 1, as_array=not isinstance(X, Tensor))
        return predict(self._solution, points, columns, observation_noise)


def _state(config: Config, several: bool, tensors: dict[str, Tensor]) -> State:
    X, d = tensors["X"], tensors["X"].shape[-1]
    levels = ensemble = None
    if "shapes.level_column" in tensors:
        levels = Levels.of(tensors["shapes.level_column"].long(), tensors["shapes.level_value"], d)
    if "shapes.points" in tensors:
        parts = (tensors[f"shapes.{name}"] for name in Ensemble._fields if name != "given")
        ensemble = Ensemble._make((*parts, tensors.get("given")))
    scaling = Scaling._make((*(tensors[name] for name in _SCALING), levels))
    X, rows = X.unsqueeze(-3) if several else X, tensors["rows"]
    design = Design.of(X, tensors["y"], tensors.get("y_var"), rows, scaling, tensors["terms"])
    parameters = Parameters.unpack(tensors["parameters"], d)
    return State(
        config,
        design,
        scaling,
        parameters,
        tensors["variance_scale"],
        tensors["held_sigma2"],
        ensemble,
    )


@torch.inference_mode(False)
def load_predictor(path: str | os.PathLike[str], device: Device = None) -> Any:
    """Read a saved model quickly, for ``predict`` alone.

    One that has BoTorch's transforms, or is of format 1, is loaded whole.
    """
    target, (description, tensors) = resolve_device(device), read_file(path)
    with reading(path):
        transforms = description["input_transform"] or description["outcome_transform"]
        if "parameters" in tensors and not transforms:
            return Predictor(description, {name: part.to(target) for name, part in tensors.items()})
    return import_module("trk_torch.model.trk_model").load(path, device)
