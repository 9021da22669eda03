"""Finding a model's inputs in a table of points, and predicting there."""

import warnings
from statistics import NormalDist
from typing import Any

from trk_torch.cli.tables import Table, find_name


def filled_columns(table: Table) -> tuple[list[int], list[int]]:
    """The columns that are not empty, and those of them that hold numbers."""
    filled = [column for column, _ in enumerate(table.names) if not table.is_empty(column)]
    return filled, [column for column in filled if table.is_numeric(column)]


def find_inputs(table: Table, model: Any) -> dict[str, int]:
    """The column of each input, by name or else in order. A category may be absent."""
    names, levels = model.input_labels, model.levels
    filled, numeric = filled_columns(table)
    words = [column for column in filled if column not in numeric]
    texts = [name for name in levels if isinstance(levels[name][0], str | bool)]
    numbers = [name for name in names if name not in texts]
    unnamed = table.header is None or model.input_names is None
    unnamed &= not set(names) <= set(table.names)
    if unnamed and len(numeric) in (len(names), len(numbers)):
        found = dict(zip(names if len(numeric) == len(names) else numbers, numeric, strict=True))
        if len(words) == len(texts) == len(names) - len(found):
            found |= zip(texts, words, strict=True)
        order = ", ".join(sorted(found, key=found.__getitem__))
        warnings.warn(f"Took the columns of {table.path} to be {order}.", stacklevel=1)
    else:
        columns = {name: find_name(name, table.names, table.path) for name in levels}
        lacking = [name for name, column in columns.items() if column not in filled]
        needed = [name for name in names if name not in lacking] or names
        found = {name: table.find(name) for name in needed}
    if absent := [name for name in names if name not in found]:
        text = f"{table.path} has no {', '.join(absent)}, so predictions average over the levels."
        warnings.warn(text, stacklevel=1)
    return found


def _values(table: Table, column: int | None, levels: tuple[Any, ...] | None) -> list[Any]:
    if column is None:
        return [None] * len(table.rows)
    if levels is None:
        return [table.number(row, column) for row in table.rows]
    return table.levels(column, as_text=isinstance(levels[0], str))


def predict_table(
    model: Any, table: Table, found: dict[str, int], level: float, with_noise: bool
) -> tuple[Any, ...]:
    """The mean, deviation and interval. A category not ``found`` is averaged over its levels."""
    names = model.input_labels
    columns = (_values(table, found.get(name), model.levels.get(name)) for name in names)
    X = list(map(list, zip(*columns, strict=True)))
    absent = [k for k, name in enumerate(names) if name not in found]
    if not absent:
        prediction = model.predict(X, with_noise)
        return prediction.mean, prediction.std, *prediction.interval(level)
    levels = [model.levels[names[k]] for k in absent]
    predictions = []
    for values in model.original_inputs[:, absent].unique(dim=0).tolist():
        for k, value, each in zip(absent, values, levels, strict=True):
            for row in X:
                row[k] = each[int(value)] if isinstance(each[0], str) else value
        predictions.append(model.predict(X, with_noise))
    predictions[0].interval(level)  # It checks the level.
    mean = sum(each.mean for each in predictions) / len(predictions)
    std = (
        sum(each.std**2 + (each.mean - mean) ** 2 for each in predictions) / len(predictions)
    ) ** 0.5
    z = NormalDist().inv_cdf((1 + level) / 2)
    return mean, std, mean - z * std, mean + z * std
