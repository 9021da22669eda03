"""Finding a table's categories, and turning their levels into numbers.

A level that is a number, or true or false, stands for itself. One that is text stands for its
place among its category's levels, which are sorted.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from trk_torch.core.levels import Levels
from trk_torch.core.tracing import is_transformed
from trk_torch.data.messages import DataError, Message, listed

Level = str | float
# The levels of each input that is a category, by its number.
Categories = dict[int, tuple[Level, ...]]
Cells = NDArray[Any]


def level_values(levels: Sequence[Level]) -> list[float]:
    """The numbers that stand for a category's levels."""
    return [float(k if isinstance(level, str) else level) for k, level in enumerate(levels)]


def cells_of(X: Any) -> Cells:
    """Any table as an array, of objects unless it is all numbers already."""
    if isinstance(X, Tensor):
        return X.detach().cpu().double().numpy()
    if isinstance(X, np.ma.MaskedArray):
        return np.ma.filled(X.astype(object), np.nan)
    return X if isinstance(X, np.ndarray) and X.dtype.kind in "fiu" else np.array(X, dtype=object)


def _is_blank(cell: object) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return str(cell) in ("nan", "None", "<NA>", "NaT")


def _number(cell: Any) -> float | None:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


def _spelling(cell: object) -> str:
    """A level without the differences that people do not mean."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return " ".join(unicodedata.normalize("NFKC", str(cell)).casefold().split())


def inferred_columns(X: Any, numeric_too: bool) -> list[int]:
    """A data frame's columns of text. With ``numeric_too``, any of bool or category type too."""
    if not hasattr(X, "columns"):
        return []
    found, table = [], None
    for k, dtype in enumerate(map(str.lower, map(str, getattr(X, "dtypes", ())))):
        if dtype.startswith(("category", "categorical", "enum", "bool", "obj", "str", "large_str")):
            table = cells_of(X) if table is None else table
            cells = [cell for cell in table[:, k] if not _is_blank(cell)]
            words = sum(isinstance(cell, str) and _number(cell) is None for cell in cells)
            typed = dtype.startswith(("categor", "enum")) or all(map(_is_flag, cells))
            # A few words among numbers are slips, which get their own error.
            if 2 * words > len(cells) or (typed and (words or numeric_too)):
                found.append(k)
    return found


def _is_flag(cell: object) -> bool:
    return isinstance(cell, bool | np.bool_)


def asked_columns(argument: str, asked: Any, names: Sequence[str]) -> list[int]:
    """The numbers of the columns that the user gave by name or number, which may be negative."""
    single = isinstance(asked, str) or not isinstance(asked, Iterable)
    found = []
    for key in [asked] if single else asked.tolist() if hasattr(asked, "tolist") else asked:
        if isinstance(key, str) and key in names:
            found.append(names.index(key))
        elif (
            isinstance(key, Integral) and not _is_flag(key) and -len(names) <= int(key) < len(names)
        ):
            found.append(int(key) % len(names))
        else:
            raise ValueError(
                f"{argument} has {key!r}, which is no column. Pass a list from "
                f"{listed(names, 30)}, or of their numbers from 0."
            )
    return found


def find_levels(cells: Cells, name: str) -> tuple[tuple[Level, ...], list[Message]]:
    """The levels of a column, and a note if some were spelt in several ways."""
    given = [cell for cell in cells.ravel().tolist() if not _is_blank(cell)]
    if all(map(_is_flag, given)):
        return tuple(sorted(set(map(bool, given)))), []
    if all(isinstance(cell, Real) for cell in given):
        numbers = sorted(set(map(float, given)))
        return tuple(int(x) if x.is_integer() else x for x in numbers), []
    spellings: dict[str, Counter[str]] = {}
    for cell in given:
        text = cell if isinstance(cell, str) else _spelling(cell)
        spellings.setdefault(_spelling(cell), Counter())[text] += 1
    ways = [sorted(each, key=lambda t: (-each[t], t)) for _, each in sorted(spellings.items())]
    merged = [" and ".join(map(repr, each)) for each in ways if len(each) > 1]
    text = (
        f"In {{columns}}, these differ only in case or spaces, and are one level: {listed(merged)}."
    )
    return tuple(" ".join(each[0].split()) for each in ways), [
        Message(text, columns=(name,))
    ] * bool(merged)


def coded(X: Any, categories: Categories, names: Sequence[str]) -> Any:
    """X with numbers in place of its levels. An array of numbers is taken to have them already."""
    if not categories or isinstance(X, Tensor):
        return X
    cells = cells_of(X)
    if cells.dtype != object or cells.ndim < 2 or cells.shape[-1] != len(names):
        return X
    for k, levels in categories.items():
        column = cells[..., k]
        if hasattr(X, "columns") or _has_names(column):
            values = _values(column, levels)
            if (wrong := np.isnan(values)).any():
                raise _unknown_level(wrong, names[k], levels, column[wrong])
            cells[..., k] = values
    return cells


def _has_names(column: Cells) -> bool:
    return not all(isinstance(cell, Real) for cell in column.flat)


def numbers_in(cells: Cells, categories: Categories, by_name: bool) -> Cells:
    """Like ``coded`` for ``k x d`` cells, but with NaN for whatever cannot be used."""
    numbers = np.array([[_number(cell) for cell in row] for row in cells], dtype=np.float64)
    for k, levels in categories.items():
        if by_name or _has_names(cells[:, k]):
            numbers[:, k] = _values(cells[:, k], levels)
    return numbers


def named_levels(X: Any, categories: Categories) -> Any:
    """The inverse of ``coded``: an array of numbers, with text in place of its places."""
    texts = {k: levels for k, levels in categories.items() if isinstance(levels[0], str)}
    if not texts or hasattr(X, "columns") or (cells := cells_of(X).astype(object)).ndim < 2:
        return X
    for k, levels in texts.items():
        names = dict(enumerate(levels))
        for row in cells.reshape(-1, cells.shape[-1])[:, k : k + 1]:
            row[:] = [names.get(cell, cell) for cell in row]
    return cells


def _values(column: Cells, levels: Sequence[Level]) -> Cells:
    known = dict(zip(map(_spelling, levels), level_values(levels), strict=True))
    numbers = {float(level) for level in levels if not isinstance(level, str)}

    def value(cell: object) -> float:
        number = _number(cell)
        if number is not None and number in numbers:
            return number
        return np.nan if _is_blank(cell) else known.get(_spelling(cell), np.nan)

    return np.array([value(cell) for cell in column.flat]).reshape(column.shape)


def level_value(level: object, name: str, levels: Sequence[Level]) -> float:
    """The number that stands for one level of a category."""
    (value,) = _values(np.array([level], dtype=object), levels).tolist()
    if np.isnan(value):
        raise ValueError(f"{name} has no level {level!r}. Use one of {listed(levels, 50)}.")
    return float(value)


def check_levels(X: Tensor, levels: Levels, names: Sequence[str], categories: Categories) -> None:
    """Raise if ``batch x k x d`` points hold a number that stands for no level."""
    if is_transformed(X):
        return
    unknown = levels.coded(X.detach(), X.detach()).isnan() & levels.is_category
    if unknown.any():
        k = int(unknown.flatten(0, -2).any(0).int().argmax())
        raise _unknown_level(unknown[..., k].cpu().numpy(), names[k], categories[k])


def _unknown_level(
    wrong: Cells, name: str, levels: Sequence[Level], cells: Iterable[object] = ()
) -> DataError:
    """The error for the rows in a ``batch x k`` mask, which hold these ``cells``."""
    shown = dict.fromkeys("no level" if _is_blank(cell) else repr(cell) for cell in cells)
    text = (
        f"{{columns}} has {listed(list(shown)) or 'an unknown level'} in rows {{rows}}. Use one of "
        f"the levels that the model has runs of: {listed(levels, 50)}."
    )
    rows = np.flatnonzero(wrong.reshape(-1, wrong.shape[-1]).any(0))
    return DataError(Message(text, tuple(rows.tolist()), (name,)))
