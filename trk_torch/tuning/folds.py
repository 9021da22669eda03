"""Splitting rows into folds."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.model_selection import KFold
from torch import Tensor

from trk_torch.core.config import check_count
from trk_torch.core.design import trend_in_use
from trk_torch.data.messages import listed
from trk_torch.data.sample import Sample

Rows = NDArray[np.int64]
Fold = tuple[Rows, Rows]

# The folds of an automatic choice, and the held-out rows that are enough for it.
FOLDS, _HELD_OUT_ENOUGH = 5, 300
_FORMS = "Pass a number, 'loo', a scikit-learn splitter, or a list of (train, test) row numbers."
# A design is a grid if it has this share of all the combinations of its inputs' values.
_GRID_SHARE = 0.5
_FOLDS_PER_INPUT = 3
# Up to this many levels, what lies between them can surprise the held-out ones too.
_COARSE_LEVELS = 6


def check_folds(folds: Any) -> Any:
    """Check a description of folds, and turn explicit ones into tuples of row numbers."""
    if isinstance(folds, str):
        if folds != "loo":
            raise ValueError(f"folds={folds!r} is unknown. {_FORMS}")
        return folds
    if hasattr(folds, "get_n_splits"):
        return folds
    if not isinstance(folds, Iterable):
        return check_count("folds", folds, 2)
    try:
        pairs = tuple((_row_numbers(train), _row_numbers(test)) for train, test in folds)
    except (TypeError, ValueError):
        pairs = ()
    if not pairs:
        raise ValueError(f"folds does not hold pairs of integer row numbers. {_FORMS}")
    return pairs


def _row_numbers(rows: Any) -> tuple[int, ...]:
    array = np.asarray(rows.cpu() if isinstance(rows, Tensor) else rows)
    if array.ndim != 1 or (len(array) and array.dtype.kind not in "iu"):
        raise TypeError
    return tuple(array.tolist())


def make_folds(folds: Any, sample: Sample, seed: int) -> list[Fold]:
    """The (train, test) rows of each fold, from a description that passed ``check_folds``.

    Copies are in no fold. When we choose the folds, rows with the same inputs stay together, and
    there are never more folds than distinct inputs.
    """
    site, kept = sample.repeats.site.cpu().numpy(), ~sample.repeats.copy.cpu().numpy()
    n = len(site)
    if isinstance(folds, int | str):
        sites = np.unique(site[kept])
        if len(sites) < 2:
            raise ValueError("X needs two distinct rows to cross-validate. Pass a fixed penalty.")
        if isinstance(folds, str):
            held_out: Iterable[Any] = sites[:, None]
        else:
            splitter = KFold(min(folds, len(sites)), shuffle=True, random_state=seed)
            held_out = (sites[test] for _, test in splitter.split(sites))
        masks = (np.isin(site, chosen) for chosen in held_out)
        return [(np.flatnonzero(kept & ~mask), np.flatnonzero(kept & mask)) for mask in masks]

    if hasattr(folds, "get_n_splits"):
        try:
            folds = list(folds.split(sample.X.cpu().numpy(), sample.y.cpu().numpy()))
        except ValueError as error:
            raise ValueError(
                f"folds could not split {n} rows: {error} If the splitter needs groups, pass "
                "folds=list(splitter.split(X, y, groups))."
            ) from None
    result = []
    for number, pair in enumerate(folds):
        train, test = (np.asarray(rows, dtype=np.int64) for rows in pair)
        _check_fold(number, train, test, n)
        if kept[train].any() and kept[test].any():
            result.append((train[kept[train]], test[kept[test]]))
    if not result:
        raise ValueError("folds holds out only copies of other rows. Drop the copies first.")
    return result


def enough(folds: list[Fold]) -> list[Fold]:
    """Of large folds, only as many as hold out enough rows."""
    return folds[: math.ceil(_HELD_OUT_ENOUGH / len(folds[0][1]))]


def dealt_folds(sample: Sample, count: int) -> list[Fold]:
    """Deal the distinct inputs out in their order, so that each fold samples all of it."""
    site, kept = sample.repeats.site.cpu().numpy(), ~sample.repeats.copy.cpu().numpy()
    hand = np.unique(site, return_inverse=True)[1] % count
    return [
        (np.flatnonzero(kept & (hand != fold)), np.flatnonzero(kept & (hand == fold)))
        for fold in range(count)
    ]


def level_folds(sample: Sample) -> tuple[list[Fold], tuple[str, ...]]:
    """For a grid, folds that hold out whole inner levels of one input, and a note if it is coarse.

    A single row of a grid follows from the rows that share its levels, so holding it out says
    nothing about the error between levels. Other designs get no folds.
    """
    X, kept = sample.X.cpu().numpy(), ~sample.repeats.copy.cpu().numpy()
    ranks = [np.unique(column, return_inverse=True)[1] for column in X.T]
    ranks = [rank for rank in ranks if rank.any()]
    counts = [int(rank.max()) + 1 for rank in ranks]
    sites = len(sample.repeats.site.unique())
    if sum(count > 2 for count in counts) < 2 or math.prod(counts) > sites / _GRID_SHARE:
        return [], ()
    masks = (
        np.isin(rank, range(first, count - 1, _FOLDS_PER_INPUT))
        for rank, count in zip(ranks, counts, strict=True)
        for first in range(1, min(count - 1, _FOLDS_PER_INPUT + 1))
    )
    folds = [(np.flatnonzero(kept & ~mask), np.flatnonzero(kept & mask)) for mask in masks]
    fewest = min(count for count in counts if count > 2)
    note = (
        f"X is a grid with only {fewest} levels of an input, so intervals between the levels can "
        "be too narrow. Add runs off the grid, or try Config(kernel='matern52')."
    )
    return folds, (note,) if fewest <= _COARSE_LEVELS and sample.config.kernel in (
        "rbf",
        "auto",
    ) else ()


def _check_fold(number: int, train: Rows, test: Rows, n: int) -> None:
    both = np.concatenate([train, test])
    if not (len(train) and len(test)):
        raise ValueError(f"folds[{number}] has an empty side. Give it training and test rows.")
    if outside := both[(both < 0) | (both >= n)].tolist():
        raise ValueError(f"folds[{number}] has rows {listed(outside)}. Use rows 0 to {n - 1}.")
    if twice := np.flatnonzero(np.bincount(both) > 1).tolist():
        raise ValueError(f"folds[{number}] has rows {listed(twice)} twice. Use each row once.")


def pad(rows: Sequence[Rows], width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Row numbers as one ``F x width`` tensor, and the mask of those that are not padding."""
    index = np.stack([np.pad(part, (0, width - len(part)), mode="edge") for part in rows])
    mask = np.arange(width) < np.array([len(part) for part in rows])[:, None]
    return torch.from_numpy(index).to(device), torch.from_numpy(mask).to(device, torch.float64)


def fold_notes(sample: Sample, asked: object, folds: list[Fold]) -> tuple[str, ...]:
    """Say if there are fewer folds than were asked for, or if one needs a simpler trend."""
    notes = []
    if isinstance(asked, int) and len(folds) < asked:
        notes.append(f"There are only enough distinct rows for {len(folds)} folds, not {asked}.")
    smallest = min((train for train, _ in folds), key=len)
    whole = np.flatnonzero(~sample.repeats.copy.cpu().numpy())
    design, _ = sample.designs(*pad([smallest, whole], len(whole), sample.X.device))
    trend, whole_trend = (trend_in_use(terms, sample.X.shape[-1]) for terms in design.terms)
    if trend != whole_trend:
        notes.append(f"A fold of {len(smallest)} rows was cross-validated with a {trend} trend.")
    return tuple(notes)
