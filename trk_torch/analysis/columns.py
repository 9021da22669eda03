"""Picking a model's inputs and outputs by name or number, and a box over its inputs."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trk_torch.data.categories import level_value, level_values
from trk_torch.data.checks import as_tensor
from trk_torch.data.messages import listed
from trk_torch.model.trk_model import TRKModel


def position(argument: str, key: object, names: Sequence[str]) -> int:
    """The number of a column that is given by name or number."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, Integral) and 0 <= int(key) < len(names):
        return int(key)
    raise ValueError(
        f"{argument}={key!r} is not usable. Pass one of {listed(names, 30)}, or its number from 0."
    )


def single_output(model: TRKModel, output: int | str | None) -> TRKModel:
    """The model of one output. ``output`` may be None if there is only one."""
    only = output is None and model.num_outputs == 1
    return some_outputs(model, [0 if only else position("output", output, model.output_labels)])


def some_outputs(model: TRKModel, outputs: list[int]) -> TRKModel:
    """The model of some outputs, which keep their labels."""
    if model.batch_shape:
        raise ValueError("model is a batch of models. Fit one to a single data set.")
    if outputs == list(range(model.num_outputs)):
        return model
    part = model.subset_output(outputs)
    part.output_names = tuple(model.output_labels[k] for k in outputs)
    return part


def input_box(model: TRKModel, bounds: Any = None) -> Tensor:
    """``2 x d`` bounds: as given, or the data's range with any named inputs' bounds replaced."""
    X, names = model.original_inputs, model.input_labels
    box = torch.stack([X.amin(0), X.amax(0)])
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            if names[position("bounds", name, names)] in model.levels:
                continue
            ends = as_tensor(f"bounds[{name!r}]", pair, X.device)
            if ends.shape != (2,):
                raise ValueError(f"bounds[{name!r}] is not a pair. Pass (lower, upper).")
            box[:, position("bounds", name, names)] = ends
    elif bounds is not None:
        box = as_tensor("bounds", bounds, X.device)
    if box.shape != (2, len(names)):
        raise ValueError(
            f"bounds has shape {tuple(box.shape)}. Pass 2 x {len(names)}: a row of lower bounds "
            "and a row of upper bounds."
        )
    usable = (box.isfinite().all(0) & (box[0] <= box[1])).tolist()
    if wrong := [name for name, fine in zip(names, usable, strict=True) if not fine]:
        raise ValueError(f"bounds are not usable for {listed(wrong)}. Pass finite lower <= upper.")
    return box


def input_levels(model: TRKModel, bounds: Any = None) -> dict[int, list[float]]:
    """The numbers that stand for each category's levels: all, or those that ``bounds`` allows.

    In a mapping, a category has a level or a list of levels.
    """
    names, box = model.input_labels, input_box(model, bounds)
    given = bounds if isinstance(bounds, Mapping) else {}
    chosen, found = {position("bounds", key, names): value for key, value in given.items()}, {}
    for name, levels in model.levels.items():
        k = names.index(name)
        if k in chosen:
            asked = np.array(chosen[k], dtype=object).ravel()
            found[k] = sorted({level_value(level, name, levels) for level in asked})
        else:
            found[k] = [value for value in level_values(levels) if box[0, k] <= value <= box[1, k]]
        if not found[k]:
            raise ValueError(f"bounds leave {name} no level. Allow one of {listed(levels, 30)}.")
    return found
