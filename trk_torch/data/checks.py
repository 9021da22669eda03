"""Turning what users pass into float64 tensors, or into an error that says what to change."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from trk_torch.core.config import Config

Device = torch.device | str | None
Names = tuple[str, ...] | None


class FitWarning(UserWarning):
    """The data made a fit do something other than what was asked. The summary repeats it."""


class TrainingData(NamedTuple):
    """Checked data: ``batch x n x d`` X, ``batch x n x m`` Y and variances, and column names."""

    X: Tensor
    Y: Tensor
    Y_var: Tensor | None
    input_names: Names
    output_names: Names


def listed(items: Sequence[object], most: int = 8) -> str:
    """The first few items, for a message."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def check_config(config: object) -> None:
    """Raise a ValueError unless this is a Config."""
    if not isinstance(config, Config):
        raise ValueError(f"config={config!r} is not a Config. Pass Config(...) or Config.paper().")


def resolve_device(device: Device, data: object = None) -> torch.device:
    """The device to work on: the one asked for, or else the data's."""
    if device is None:
        device = data.device if isinstance(data, Tensor) else "cpu"
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"device={device!r} is unknown. Use 'cpu', 'cuda' or 'cuda:1'.") from None
    if resolved.type == "mps":
        raise ValueError(
            "Apple's MPS device has no float64, which Kriging needs. Use device='cpu'."
        )
    try:
        torch.ones(1, dtype=torch.float64, device=resolved).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"device='{resolved}' is not available for float64 work on this machine "
            f"({str(error).splitlines()[0][:80]}). Use device='cpu', or install a torch build and "
            "driver for it."
        ) from None
    return resolved


def column_names(table: Any) -> Names:
    """The labels of a data frame's columns as text, or the name of a series."""
    if hasattr(table, "columns"):
        return tuple(map(str, table.columns))
    name = getattr(table, "name", None)
    return (name,) if isinstance(name, str) else None


def as_tensor(name: str, value: Any, device: torch.device) -> Tensor:
    """A float64 tensor of real numbers. A tensor keeps its gradient."""
    if isinstance(value, Tensor) and not value.is_complex():
        return value.to(device=device, dtype=torch.float64)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(np.float64, order="C")
        if isinstance(value, np.ma.MaskedArray):
            array[np.ma.getmaskarray(value)] = np.nan
        return torch.from_numpy(array).to(device)
    except (TypeError, ValueError, RuntimeError) as error:
        place = name
        if hasattr(value, "columns") and len(set(value.columns)) == len(value.columns):
            for column in value.columns:
                as_tensor(f"Column {column!r} of {name}", value[column], device)
        raise ValueError(
            f"{place} is not an array of real numbers ({error}). Give it rows of equal length, "
            "and convert or drop text, dates and missing values."
        ) from None


def check_rows(name: str, bad: Tensor, problem: str, remedy: str) -> None:
    """Raise if any entry of the ``batch x n x k`` mask is set, naming its rows."""
    if bad.any():
        rows = bad.any(-1).reshape(-1, bad.shape[-2]).any(0).nonzero().flatten().tolist()
        raise ValueError(f"{name} has {problem} in rows {listed(rows)} (from 0). {remedy}")


def _check_finite(name: str, values: Tensor) -> None:
    check_rows(name, ~values.isfinite(), "NaN or infinity", "Remove those rows or fill them in.")


def _check_matrix(name: str, X: Tensor) -> None:
    if X.dim() < 2 or X.shape[-1] == 0:
        raise ValueError(
            f"{name} has shape {tuple(X.shape)}, but needs a row for each point and a column for "
            "each input. Use reshape(-1, 1) for one input, or reshape(1, -1) for one point."
        )


@torch.inference_mode(False)  # So that the copies can take part in autograd later.
def training_data(
    X: Any, y: Any, y_var: Any, device: Device, names: tuple[str, str, str] = ("X", "y", "y_var")
) -> TrainingData:
    """Check and copy training data. ``names`` are the caller's names for the three arguments."""
    x_name, y_name, var_name = names
    device = resolve_device(device, X)
    inputs, outputs = as_tensor(x_name, X, device), as_tensor(y_name, y, device)
    _check_matrix(x_name, inputs)
    if inputs.numel() == 0:
        raise ValueError(f"{x_name} has no rows. Pass at least one.")
    given_shape = tuple(outputs.shape)
    if outputs.shape == inputs.shape[:-1]:
        outputs = outputs.unsqueeze(-1)
    if outputs.shape[:-1] != inputs.shape[:-1] or outputs.shape[-1] == 0:
        raise ValueError(
            f"{y_name} has shape {given_shape} and {x_name} has shape {tuple(inputs.shape)}. Pass "
            f"one row of {y_name} for each of the {inputs.shape[-2]} rows of {x_name}."
        )
    for name, values in ((x_name, inputs), (y_name, outputs)):
        _check_finite(name, values)
        check_rows(name, values.abs() > 1e75, "values beyond 1e75", "Use larger units.")

    variances = None
    if y_var is not None:
        if set(column_names(y_var) or ()) == set(column_names(y) or ()):
            y_var = select_columns(y_var, column_names(y))
        variances = as_tensor(var_name, y_var, device)
        if variances.dim() and variances.shape not in (outputs.shape, outputs.squeeze(-1).shape):
            raise ValueError(
                f"{var_name} has shape {tuple(variances.shape)}. Pass one number, or a variance "
                f"for each value of {y_name}, in the shape {given_shape}."
            )
        variances = variances.reshape(outputs.shape if variances.dim() else ()).expand_as(outputs)
        _check_finite(var_name, variances)
        check_rows(var_name, variances < 0, "negative values", "Pass variances of at least 0.")
        variances = variances.detach().clone()

    input_names = column_names(X)
    if input_names and len(set(input_names)) < len(input_names):
        repeated = sorted({name for name in input_names if input_names.count(name) > 1})
        raise ValueError(f"{x_name} has several columns named {listed(repeated)}. Rename them.")
    return TrainingData(
        inputs.detach().clone(), outputs.detach().clone(), variances, input_names, column_names(y)
    )


def select_columns(X: Any, names: Names) -> Any:
    """A data frame's columns in the order of ``names``; anything else as it is."""
    if names is None or not hasattr(X, "columns"):
        return X
    labels = {str(label): label for label in X.columns}
    missing = [repr(name) for name in names if name not in labels]
    if missing:
        raise ValueError(
            f"X has no column {listed(missing)}. The model needs {listed(names, 30)}: add or "
            "rename the column, or pass an array with the inputs in that order."
        )
    return X[[labels[name] for name in names]]


def prediction_points(X: Any, d: int, names: Names, device: torch.device) -> Tensor:
    """Check ``batch x k x d`` points to predict at."""
    points = as_tensor("X", select_columns(X, names), device)
    _check_matrix("X", points)
    if points.shape[-1] != d:
        raise ValueError(
            f"X has {points.shape[-1]} columns, but the model has {d} inputs. Pass the same "
            "columns as in training."
        )
    _check_finite("X", points)
    return points
