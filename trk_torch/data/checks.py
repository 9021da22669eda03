"""Turning what users pass into float64 tensors, or into an error that says what to change."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.tracing import is_transformed
from trk_torch.data.categories import (
    Categories,
    cells_of,
    coded,
)
from trk_torch.data.messages import DataError, Message, listed

Device = torch.device | str | None
Names = tuple[str, ...] | None
FILL_IN = "Remove those rows or fill them in."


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


def as_tensor(name: str, value: Any, device: torch.device, columns: Names = None) -> Tensor:
    """A float64 tensor of real numbers. A tensor keeps its gradient. Errors name ``columns``."""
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
        columns = columns or column_names(value)
        if columns and (cells := cells_of(value)).shape[1:] == (len(columns),):
            for column, own in zip(columns, cells.T, strict=True):
                as_tensor(f"Column {column!r} of {name}", own, device)
        raise ValueError(
            f"{name} is not an array of real numbers ({error}). Give it rows of equal length, "
            "convert or drop dates and missing values, and name any inputs of text in categorical=."
        ) from None


def labels(names: Names, letter: str, count: int) -> tuple[str, ...]:
    """Columns' names, or else x1, x2, ... A single output is y."""
    if names:
        return names
    return (
        ("y",) if (letter, count) == ("y", 1) else tuple(f"{letter}{k + 1}" for k in range(count))
    )


def check_rows(name: str, columns: Sequence[str], bad: Tensor, problem: str, remedy: str) -> None:
    """Raise if any entry of the ``batch x n x k`` mask is set, naming its rows."""
    if bad.any():
        bad = bad.reshape(-1, *bad.shape[-2:]).any(0)
        raise DataError(
            Message(
                f"{name} has {problem} in rows {{rows}}. {remedy}",
                rows=tuple(bad.any(1).nonzero().flatten().tolist()),
                columns=tuple(compress(columns, bad.any(0).tolist())),
            )
        )


def check_values(
    name: str, columns: Sequence[str], values: Tensor, largest: float = 1e75, remedy: str = FILL_IN
) -> None:
    """Raise unless ``batch x n x k`` values are finite, and small enough to square twice."""
    if not (values.abs() < largest).all():
        check_rows(name, columns, ~values.isfinite(), "NaN or infinity", remedy)
        too_large = values.abs() > largest
        check_rows(
            name,
            columns,
            too_large,
            f"values beyond {largest:g}".replace("+", ""),
            "Use larger units.",
        )


def check_matrix(name: str, X: Tensor) -> None:
    """Raise unless X has rows and columns."""
    if X.dim() < 2 or X.shape[-1] == 0:
        raise ValueError(
            f"{name} has shape {tuple(X.shape)}, but needs a row for each point and a column for "
            "each input. Use reshape(-1, 1) for one input, or reshape(1, -1) for one point."
        )


def select_columns(X: Any, names: Names) -> Any:
    """A data frame's columns in the order of ``names``; anything else as it is."""
    if names is None or not hasattr(X, "columns"):
        return X
    found = {str(label): label for label in X.columns}
    missing = [name for name in names if name not in found]
    if missing:
        text = (
            f"X has no column {listed(list(map(repr, missing)))}. The model needs "
            f"{listed(names, 30)}: add or rename the column, or pass an array with the inputs in "
            "that order."
        )
        raise DataError(Message(text, columns=tuple(missing)))
    return X[[found[name] for name in names]]


def prediction_points(
    X: Any, d: int, names: Names, device: torch.device, categories: Categories | None = None
) -> Tensor:
    """Check ``batch x k x d`` points to predict at."""
    X = select_columns(X, names)
    points = as_tensor(
        "X", coded(X, categories or {}, labels(names, "x", d)), device, column_names(X)
    )
    check_matrix("X", points)
    if points.shape[-1] != d:
        raise ValueError(
            f"X has {points.shape[-1]} columns, but the model has {d} inputs. Pass the same "
            "columns as in training."
        )
    if not is_transformed(points):
        check_values("X", labels(names, "x", d), points, math.inf)
    return points
