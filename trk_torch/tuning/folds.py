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
from trk_torch.data.layout import Labels, is_grid, levels
from trk_torch.data.messages import listed
from trk_torch.data.sample import Sample

Rows = NDArray[np.int64]
Fold = tuple[Rows, Rows]

# The folds of an automatic choice, and the held-out rows that are enough for it.
FOLDS, _HELD_OUT_ENOUGH = 5, 300
_FORMS = "Pass a number, 'loo', a scikit-learn splitter, or a list of (train, test) row numbers."
_FOLDS_PER_INPUT = 3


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

    Copies are in no fold. When we choose the folds, rows with the same inputs, or in one of the
    user's groups, stay together, and there are never more folds than that allows.
    """
    site, kept = sample.repeats.site.cpu().numpy(), ~sample.repeats.copy.cpu().numpy()
    n, groups = len(site), None if sample.groups is None else sample.groups.numpy()
    site = site if groups is None else groups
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

    given = not hasattr(folds, "get_n_splits")
    if not given:
        try:
            folds = list(
                folds.split(
                    sample.X.cpu().numpy(), sample.y.cpu().numpy(), *[groups] * (groups is not None)
                )
            )
        except ValueError as error:
            raise ValueError(
                f"folds could not split {n} rows: {error} If the splitter needs groups, pass "
                "groups= to fit, or folds=list(splitter.split(X, y, groups))."
            ) from None
    result = []
    for number, pair in enumerate(folds):
        train, test = (np.asarray(rows, dtype=np.int64) for rows in pair)
        if sample.table_rows is not None and given:
            _check_fold(number, train, test, sample.table_size)
            train, test = (
                np.flatnonzero(np.isin(sample.table_rows, part)) for part in (train, test)
            )
        else:
            _check_fold(number, train, test, n)
        if kept[train].any() and kept[test].any():
            result.append((train[kept[train]], test[kept[test]]))
    if not result:
        raise ValueError("folds holds out only copies of other rows. Drop the copies first.")
    return result


def enough(folds: list[Fold], groups: Labels | None = None) -> list[Fold]:
    """Of large folds, only as many as hold out enough rows, or enough groups."""
    test = folds[0][1]
    return folds[: math.ceil(_HELD_OUT_ENOUGH / len(test if groups is None else set(groups[test])))]


def dealt_folds(groups: Labels) -> list[Fold]:
    """Deal the groups out in their order, so that each fold samples all of it."""
    hand = groups % FOLDS
    return [
        (np.flatnonzero(hand != fold), np.flatnonzero(hand == fold)) for fold in np.unique(hand)
    ]


def level_folds(sample: Sample) -> list[Fold]:
    """For a grid, folds that hold out whole inner levels of one input.

    A single row of a grid follows from the rows that share its levels, so holding it out says
    nothing about the error between levels. Other designs, and the user's groups, get no folds.
    """
    ranks, kept = levels(sample.numbers.cpu().numpy()), ~sample.repeats.copy.cpu().numpy()
    if sample.groups is not None or not is_grid(ranks):
        return []
    masks = (
        np.isin(rank, range(first, rank.max(), _FOLDS_PER_INPUT))
        for rank in ranks.T
        for first in range(1, min(rank.max(), _FOLDS_PER_INPUT + 1))
    )
    return [(np.flatnonzero(kept & ~mask), np.flatnonzero(kept & mask)) for mask in masks]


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
