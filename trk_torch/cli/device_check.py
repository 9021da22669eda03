"""Comparing a device's answers and speed with the CPU's."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import trk_torch as trk

# In standard deviations of the output. Rounding can steer two optimisers slightly apart.
TOLERANCE = 0.01
_INPUTS, _OUTPUTS = 6, 20


class Comparison(NamedTuple):
    """One piece of work: the largest difference in a mean or a deviation, and the seconds."""

    name: str
    difference: float
    on_cpu: float
    on_device: float


def _cases(n: int) -> dict[str, tuple[Any, Any, dict[str, Any]]]:
    random = np.random.default_rng(0)
    X = random.random((n, _INPUTS))
    Y = np.sin(X @ (2 * random.normal(size=(_INPUTS, _OUTPUTS)))) + 0.05 * random.normal(
        size=(n, _OUTPUTS)
    )
    mixed = np.c_[X[:, :-1], (4 * X[:, -1]).astype(int)]
    return {
        "Ridge GSCV": (X, Y[:, 0], {"penalty": "ridge"}),
        "Default fit": (X, Y[:, 0], {}),
        "With a category": (mixed, Y[:, 0], {"categorical": [_INPUTS - 1]}),
        "Separate outputs": (X, Y, {"penalty": trk.Ridge(0.1)}),
        "Shared outputs": (X, Y, {"config": trk.Config.auto(outputs="shared")}),
    }


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _answers(X: Any, Y: Any, options: dict[str, Any], device: str) -> Any:
    """Fit, and predict between the runs. Reading the result waits for the device."""
    with warnings.catch_warnings(action="ignore", category=trk.FitWarning):
        model = trk.fit(X, Y, device=device, progress=False, **options)
    prediction = model.predict(np.c_[X[::-1, :1], X[:, 1:]], observation_noise=True)
    return np.array([prediction.mean, prediction.std]) / Y.std(0)


def compare(device: str, n: int) -> Iterator[Comparison]:
    """Do each piece of work on n rows, on the CPU and on the device."""
    for place in (device, "cpu"):  # A first call pays for loading libraries.
        _answers(*_cases(20)["Default fit"], place)
    for name, case in _cases(n).items():
        (expected, on_cpu), (found, on_device) = (
            _timed(partial(_answers, *case, place)) for place in ("cpu", device)
        )
        yield Comparison(name, float(np.abs(found - expected).max()), on_cpu, on_device)
