"""Checking and copying the data that a model is fitted to."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from trk_torch.core.config import Config, check_choice
from trk_torch.core.levels import Levels
from trk_torch.data.categories import (
    Categories,
    asked_columns,
    cells_of,
    coded,
    find_levels,
    inferred_columns,
)
from trk_torch.data.checks import (
    FILL_IN,
    Device,
    Names,
    as_tensor,
    check_matrix,
    check_rows,
    check_values,
    column_names,
    labels,
    resolve_device,
    select_columns,
)
from trk_torch.data.failures import Failures, numbered_as, without
from trk_torch.data.layout import numbered
from trk_torch.data.messages import DataError, Message


class TrainingData(NamedTuple):
    """Checked data: ``batch x n x d`` X, ``batch x n x m`` Y and variances, and column names.

    ``groups`` numbers the ``n`` rows' groups, if the user gave any. ``single`` says that X
    was a float32 tensor. ``notes`` say how it was read. Y is NaN where a run lacks some
    outputs, and ``failures`` are the runs that lack all.
    """

    X: Tensor
    Y: Tensor
    Y_var: Tensor | None
    input_names: Names
    output_names: Names
    groups: Tensor | None = None
    single: bool = False
    categories: Categories | None = None
    notes: tuple[Message, ...] = ()
    failures: Failures | None = None

    def levels(self, config: Config, transformed: Tensor | None = None) -> Levels | None:
        """The categories' levels as the core takes them, in X or in what a transform makes it."""
        X = self.X if transformed is None else transformed
        if self.categories and config.optimizer == "pattern":
            raise ValueError("optimizer='pattern' fits no categories. Use optimizer='gradient'.")
        if self.categories and X.shape != self.X.shape:
            raise ValueError("input_transform moves the columns of cat_dims. Apply it beforehand.")
        return Levels.found_in(X, self.Y[..., 0], list(self.categories or ()))


def _given_names(argument: str, names: Sequence[str] | None, table: Any, count: int) -> Names:
    if names is None:
        return column_names(table)
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"{argument}={names!r} is not usable. Pass a list of {count} names.")
    return tuple(map(str, names))


def _group_numbers(groups: Any, n: int) -> Tensor:
    values = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups, dtype=object)
    if values.shape not in ((n,), (n, 1)):
        raise ValueError(f"groups has shape {values.shape}. Pass a label for each of the {n} rows.")
    names = [str(value) for value in values.ravel()]
    missing = torch.tensor([name in ("nan", "None", "<NA>", "NaT") for name in names], device="cpu")
    check_rows("groups", ["groups"], missing[:, None], "no label", "Give every row its group.")
    if len(set(names)) < 2:
        raise ValueError("groups has one label, so nothing can be held out. Pass two or more.")
    return torch.from_numpy(numbered(np.array(names)))


def _read_categories(
    X: Any, name: str, input_names: Sequence[str] | None, asked: Any, numeric_too: bool
) -> tuple[Any, Categories, tuple[Message, ...]]:
    """X with numbers for its levels, its categories, and notes on their spelling."""
    inferred = inferred_columns(X, numeric_too)
    if (asked is None and not inferred) or (cells := cells_of(X)).ndim < 2:
        return X, {}, ()
    d, argument = cells.shape[-1], "cat_dims" if name == "train_X" else "categorical"
    names = labels(_given_names("input_names", input_names, X, d), "x", d)
    named = [] if asked is None else asked_columns(argument, asked, names)
    categories, notes = {}, []
    for k in sorted({*inferred, *named}):
        categories[k], said = find_levels(cells[..., k], names[k])
        notes += said
        if k not in named and len(categories[k]) == len(cells) > 2:
            text = (
                f"Column {names[k]!r} of {name} has other text in every row, like a name. Drop it."
            )
            raise DataError(Message(text, columns=(names[k],)))
    return coded(X, categories, names), categories, tuple(notes)


def data_with_gaps(
    X: Any, y: Any, y_var: Any, device: Device, on_missing: str, groups: Any, **options: Any
) -> TrainingData:
    """``training_data``, in which ``on_missing="omit"`` lets outputs be NaN."""
    check_choice("on_missing", on_missing, ("raise", "omit"))
    if on_missing == "raise":
        return training_data(X, y, y_var, device, groups=groups, **options)
    if hasattr(y, "isna"):  # pandas' own NA is no number.
        y = y.astype(object).where(~y.isna(), np.nan)
    gaps = as_tensor("y", y, torch.device("cpu")).isnan().numpy()
    is_table = gaps.ndim in (1, 2) and cells_of(X).shape[:-1] == gaps.shape[:1] != (0,)
    failed = np.asarray(gaps.reshape(len(gaps), -1).all(1) if is_table else False)
    if failed.all() or not failed.any():
        return training_data(X, y, y_var, device, groups=groups, gaps=True, **options)
    *kept, groups = (without(part, failed) for part in (X, y, y_var, groups))
    with numbered_as(np.flatnonzero(~failed).tolist()):
        data = training_data(kept[0], kept[1], kept[2], device, groups=groups, gaps=True, **options)
    return data._replace(failures=Failures.of(X, failed, data.categories or {}))


@torch.inference_mode(False)  # So that the copies can take part in autograd later.
def training_data(
    X: Any,
    y: Any,
    y_var: Any,
    device: Device,
    names: tuple[str, str, str] = ("X", "y", "y_var"),
    *,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    groups: Any = None,
    categorical: Any = None,
    config: Config | None = None,
    gaps: bool = False,
) -> TrainingData:
    """Check and copy training data. ``names`` are the caller's names for the three arguments.

    Under a ``config`` with a fixed shape, bool and category columns of numbers stay numbers. With
    ``gaps``, outputs may be NaN.
    """
    x_name, y_name, var_name = names
    device = resolve_device(device, X)
    learned = isinstance(config, Config) and config.averages
    numbers, categories, notes = _read_categories(X, x_name, input_names, categorical, learned)
    inputs, outputs = (
        as_tensor(x_name, numbers, device, column_names(X)),
        as_tensor(y_name, y, device),
    )
    check_matrix(x_name, inputs)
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
    d, m = inputs.shape[-1], outputs.shape[-1]
    input_names = _given_names("input_names", input_names, X, d)
    output_names = _given_names("output_names", output_names, y, m)
    if input_names and len(set(input_names)) < len(input_names):
        repeated = tuple(sorted({name for name in input_names if input_names.count(name) > 1}))
        template = f"{x_name} has several columns named {{columns}}. Rename them."
        raise DataError(Message(template, columns=repeated))
    y_labels = labels(output_names, "y", m)
    check_values(x_name, labels(input_names, "x", d), inputs)
    missing = outputs.isnan() & gaps
    omit = " To fit each output on the rows that have it, pass on_missing='omit' to trk_torch.fit."
    check_values(
        y_name,
        y_labels,
        outputs.masked_fill(missing, 0),
        remedy=FILL_IN + omit * bool((outputs.isnan() & ~missing).any()),
    )
    if empty := tuple(compress(y_labels, missing.all(-2).reshape(-1, m).any(0).tolist())):
        raise DataError(Message("No run has a value of {columns}. Leave that out.", columns=empty))

    variances = None
    if y_var is not None:
        if set(column_names(y_var) or ()) == set(column_names(y) or ()):
            y_var = select_columns(y_var, column_names(y))
        variances = as_tensor(var_name, y_var, device)
        if outputs.shape[-1] == 1 and variances.shape in (outputs.shape[:-1], outputs.shape[-2:-1]):
            variances = variances.unsqueeze(-1)
        # As in BoTorch, batch dimensions may be left out.
        sizes = zip(reversed(variances.shape[:-2]), reversed(outputs.shape[:-2]), strict=False)
        fits = variances.dim() <= outputs.dim() and all(size in (1, own) for size, own in sizes)
        if variances.dim() and not (fits and variances.shape[-2:] == outputs.shape[-2:]):
            raise ValueError(
                f"{var_name} has shape {tuple(variances.shape)}. Pass one number, or a variance "
                f"for each value of {y_name}, in the shape {given_shape}."
            )
        variances = variances.expand_as(outputs)
        usual = (
            variances.masked_fill(missing, math.nan).nanmean(-2, keepdim=True).nan_to_num(0, 0, 0)
        )
        variances = torch.where(missing, usual.clamp_min(0), variances)
        check_values(var_name, y_labels, variances, math.inf)
        check_rows(
            var_name, y_labels, variances < 0, "negative values", "Pass variances of at least 0."
        )
        variances = variances.detach().clone()

    return TrainingData(
        inputs.detach().clone(),
        outputs.detach().clone(),
        variances,
        input_names,
        output_names,
        None if groups is None else _group_numbers(groups, inputs.shape[-2]),
        isinstance(X, Tensor) and X.dtype == torch.float32,
        categories,
        notes,
    )
