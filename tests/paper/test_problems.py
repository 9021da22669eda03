from math import cos, exp, log, pi, prod, sin, sqrt

import numpy as np
import pytest

from tests.support import DACE_CASES
from trk_torch.paper import PROBLEMS, errors, published

LANGERMANN = sum(
    c * exp(-s / pi) * cos(pi * s) for c, s in [(1, 20), (2, 17), (5, 1), (2, 9), (3, 100)]
)
# Worked out from the paper's formulas at points that make them short.
VALUES = {
    "forrester": ([0.5], 4 * sin(2)),
    "corner_peak": ([0.05, 0.15], 1 / 8),
    "langermann": ([1, 1], LANGERMANN),
    "rastrigin": ([0.5, 1], 20 + 10.25 - 9),
    "morokoff_caflisch": ([0.25, 0.16], 0.45),
    "sphere": ([1, -2, 3, 0], 14),
    "rhe": ([1, 0, 0.5, 0, 0, -1], 6 + 4 * 0.25 + 1),
    "trid": ([1, -1, 0, 0, 0, 0, 0.5, 1], 4 + 4 + 0.25 + 1 - 0.5),
    "schwefel": ([0.25, -1] + [0] * 10, 12 * 418.9829 - 0.25 * sin(0.5) + sin(1)),
    "stybtang": ([0.5] * 24, 12 * (0.0625 - 4 + 2.5)),
    "borehole": (
        [0.1, 100, 1e5, 1000, 100, 800, 1500, 1e4],
        2 * pi * 1e5 * 200 / (1001 * log(1000) + 3e6),
    ),
    "steel_column": (
        [400, 5e5, 6e5, 6e5, 300, 10, 300, 30, 2.1e5],
        400 - 1.7e6 * (1 / 6000 + 30 / 9e5 / (1 - 1.7e6 / (pi**2 * 5.04e5))),
    ),
    "shd": ([1] * 25, -10 + (1.08 - prod(cos(1 / sqrt(i)) for i in range(9, 17))) / 40 + 1.89),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_value(name):
    point, expected = VALUES[name]
    assert PROBLEMS[name]([point]) == pytest.approx([expected], rel=1e-12)


@pytest.mark.parametrize("case", DACE_CASES, ids=lambda case: case["name"])
def test_values_and_boxes_agree_with_the_reference_designs(case):
    problem = PROBLEMS[case["name"]]
    assert problem(case["X"]) == pytest.approx(case["y"], rel=1e-5, abs=1e-4)
    unit = (np.array(case["X"]) - problem.lower) / np.subtract(problem.upper, problem.lower)
    assert (np.arange(len(unit)) == np.sort(unit * len(unit), 0).astype(int).T).all()


def test_designs_are_seeded_latin_hypercubes():
    X, _ = PROBLEMS["rastrigin"].sample(20, seed=3)
    assert (np.arange(20) == np.sort(X / 1.8 * 20, 0).astype(int).T).all()
    assert (PROBLEMS["rastrigin"].sample(20, seed=3)[0] == X).all()
    assert (PROBLEMS["rastrigin"].sample(20, seed=4)[0] != X).all()


def test_errors():
    assert errors([1, 2, 6], [1, 3, 4]) == pytest.approx((1 - 5 / 14, sqrt(5 / 3), 1))


def test_published_figures():
    assert len(published()) == (9 * 2 + 3) * 8
    mean, std = published()["steel_column", 75, "TR-RK"]
    assert (mean, std.rmse) == ((0.9546, 16.4920, 12.7193), 5.9290)
