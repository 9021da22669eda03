"""Runs that gave no output at all, which a model leaves out and remembers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from trk_torch.data.categories import Categories, Cells, cells_of, numbers_in
from trk_torch.data.messages import DataError


class Failures(NamedTuple):
    """Their ``rows`` in the user's table, and their ``f x d`` inputs on the CPU.

    An input is NaN if it was no number, or a level that no other run has.
    """

    rows: tuple[int, ...]
    inputs: Tensor

    @classmethod
    def of(cls, X: Any, failed: Cells, categories: Categories) -> "Failures":
        inputs = numbers_in(cells_of(X)[failed], categories, by_name=hasattr(X, "columns"))
        return cls(tuple(np.flatnonzero(failed).tolist()), torch.from_numpy(inputs))


def row_numbers(n: int, failed: tuple[int, ...]) -> list[int]:
    """The rows that n runs have in a table in which the others ``failed``."""
    return sorted(set(range(n + len(failed))) - set(failed))[:n]


def without(table: Any, failed: Cells) -> Any:
    """A table, or a column, but for the rows in a mask. Anything of another length stays."""
    sized = isinstance(table, list | tuple) or len(getattr(table, "shape", ())) > 0
    if not sized or len(table) != len(failed):
        return table
    kept = np.flatnonzero(~failed).tolist()
    if hasattr(table, "iloc"):
        return table.iloc[kept]
    return [table[row] for row in kept] if isinstance(table, list | tuple) else table[kept]


@contextmanager
def numbered_as(numbers: list[int] | None) -> Iterator[None]:
    """Within the block, errors about some of a table's rows name them by these numbers."""
    try:
        yield
    except DataError as error:
        raise DataError(*(message.renumbered(numbers) for message in error.messages)) from None
