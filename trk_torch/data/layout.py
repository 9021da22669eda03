"""How the runs lie: on a grid, in sweeps, or in clusters.

A held-out row says how good a new prediction is only if it is as far from the other rows as a new
point would be. Rows that are closer than that form a group, and are held out together.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.stats import qmc

Array = NDArray[np.float64]
Labels = NDArray[np.int64]

# A design is a grid if it has this share of all the combinations of its inputs' values.
_GRID_SHARE = 0.5
# A sweep has at least this many rows, and a design of sweeps this many of them.
_LEAST_SWEEP = 3
_SWEPT_SHARE = 0.8
_PROBES = 256
_TIGHT = 0.25


def numbered(values: NDArray[np.generic]) -> Labels:
    """Number equal values, or equal rows, from 0 in the order in which they first appear."""
    _, first, label = np.unique(values, axis=0, return_index=True, return_inverse=True)
    return first.argsort().argsort()[label.ravel()]


def levels(X: Array) -> Labels:
    """The ``n x k`` rank of each value within its column, for the k inputs that vary."""
    varying = X[:, np.ptp(X, axis=0) > 0]
    ranks = [np.unique(column, return_inverse=True)[1] for column in varying.T]
    return np.array(ranks, dtype=np.int64).reshape(-1, len(X)).T


def is_grid(ranks: Labels) -> bool:
    """Whether the rows fill a grid that has inner levels in at least two inputs."""
    counts = (ranks.max(0, initial=0) + 1).tolist()
    if sum(count > 2 for count in counts) < 2:
        return False
    return math.prod(counts) <= len(np.unique(ranks, axis=0)) / _GRID_SHARE


def sweeps(ranks: Labels, categories: int = 0) -> Labels | None:
    """Each row's run, if the rows are runs in which one or two inputs vary and the rest do not.

    The last inputs may be ``categories``. A level is no run, since no new point has a new one.
    """
    sites, site = np.unique(ranks, axis=0, return_inverse=True)
    n, d = sites.shape
    tied = sites.max(0, initial=0) + 1 <= n / 2
    if d < 2 or (~tied).sum() > min(2, d / 2):
        return None
    # A run is told by one input, or by all the inputs but one.
    keys = [[k] for k in np.flatnonzero(tied)] + [np.delete(range(d), k) for k in range(d)]
    found = []
    for run in (numbered(sites[:, key]) for key in keys if min(key) < d - categories):
        sizes, first = np.bincount(run), np.unique(run, return_index=True)[1]
        swept = int((sites != sites[first[run]]).any(0).sum())
        long = (sizes[run] >= _LEAST_SWEEP).mean() >= _SWEPT_SHARE
        if long and len(sizes) >= _LEAST_SWEEP and swept <= min(2, d / 2):
            found.append(run)
    return numbered(min(found, key=np.max)[site.ravel()]) if found else None


def clusters(X: Array) -> Labels | None:
    """Cover the rows with balls of half the distance that a new point typically has from them.

    In a design that fills its box, nearly every ball holds one row. Where inputs depend on each
    other the balls are fuller, but only a cluster's rows are much closer than the balls are.
    """
    span = np.ptp(X, axis=0)
    if not span.any():
        return None
    unit = (X - X.min(0))[:, span > 0] / span[span > 0]
    probes = qmc.LatinHypercube(unit.shape[1], rng=0).random(_PROBES)
    for probe, column in zip(probes.T, np.sort(unit, 0).T, strict=True):
        if len(np.unique(column)) <= math.sqrt(len(X)):  # New points keep to a few levels too.
            probe[:] = column[(probe * len(X)).astype(np.int64)]
    radius = np.median(cdist(probes, unit).min(1)) / 2
    distances, label = cdist(unit, unit), np.full(len(X), -1)
    near = distances <= radius
    for row in np.argsort(-near.sum(1), kind="stable"):  # The densest places first.
        if label[row] < 0:
            label[near[row] & (label < 0)] = row
    distances[distances == 0] = np.inf
    centres = np.unique(label)
    between = np.median(distances[np.ix_(centres, centres)].min(1))
    return numbered(label) if np.quantile(distances.min(1), 0.25) < _TIGHT * between else None


class Groups(NamedTuple):
    """Each row's group, and what to call them: "groups", "runs", "clusters" or just "rows"."""

    labels: Labels
    kind: str

    @property
    def size(self) -> int:
        """The number of groups."""
        return int(self.labels.max()) + 1


def find_groups(X: Array, sites: Labels, least: int, categories: Sequence[int] = ()) -> Groups:
    """Sweeps, or else at least ``least`` clusters, or else the distinct inputs ``sites``."""
    X, codes = np.delete(X, list(categories), 1), levels(X[:, list(categories)])
    if (runs := sweeps(np.hstack([levels(X), codes]), codes.shape[1])) is not None:
        return Groups(runs, "runs")
    if categories and X.size and (settings := numbered(X)).max() >= 2 * least:
        sites = settings  # A new point is new in every level at once.
    rows = Groups(numbered(sites), "rows")
    balls = rows if (labels := clusters(X)) is None else Groups(labels, "clusters")
    # Chance puts a few rows of any design close together.
    return balls if least <= balls.size < 0.75 * rows.size else rows
