"""The data of the accuracy benchmark: real tables, and functions from several sources."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from more_functions import MORE
from scipy.stats import qmc

from trk_torch.paper.problems import PAPER_PROBLEMS, PROBLEMS, Problem

UCI_TABLES = {"yacht": 80, "concrete": 100, "energy": 80, "autompg": 60}
SMT_TABLES = {"b777_thrust": 60, "b777_sfc": 60, "airfoil_drag": 100}
SIMULATORS = [
    "truss",
    "heart_passive",
    "atrial_cell",
    "genie_climate",
    "al5083_flyer",
    "rat_heart",
    "pbx9501_ss304",
    "lgbb_lift",
    "naca0012_drag",
    "humanity",
    "famous_amazon",
    "autoam",
    "snar",
    "fullerenes",
]
UQ_FUNCTIONS = [
    "Alemazkoor2D",
    "BratleyB",
    "CantileverBeam2D",
    "Cheng2D",
    "DampedOscillator",
    "DetteExp",
    "Flood",
    "FourBranch",
    "Franke4",
    "GenzContinuous",
    "GenzProductPeak",
    "LimNonPoly",
    "McLainS2",
    "McLainS5",
    "MorrisM",
    "RSCircularPipeCrack",
    "SobolLevitan",
    "UndampedOscillator",
]
FROM_FILES = (*SIMULATORS, *UCI_TABLES)


class Split(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray


def otl_circuit(x):
    rb1, rb2, rf, rc1, rc2, gain = x.T
    base, load = 12 * rb2 / (rb1 + rb2), gain * (rc2 + 9)
    return ((base + 0.74) * load + 11.35 * rf + 0.74 * rf * load / rc1) / (load + rf)


def piston(x):
    mass, area, volume, spring, pressure, ambient, gas = x.T
    force = pressure * area + 19.62 * mass - spring * volume / area
    work = pressure * volume * ambient / gas
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * work) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * work / swept**2))


def wing_weight(x):
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cos = np.cos(np.radians(sweep))
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    weight = 0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return weight * shape + area * paint


def robot_arm(x):
    return np.abs((x[:, :4] * np.exp(1j * x[:, 4:].cumsum(1))).sum(1))


def friedman(x):
    wave = 10 * np.sin(np.pi * x[:, 0] * x[:, 1])
    return wave + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def branin(x):
    a, b = x[:, 0], x[:, 1]
    bowl = (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
    return bowl + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def sobol_g(x):
    a = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    return ((np.abs(4 * x - 2) + a) / (1 + a)).prod(1)


def rosenbrock(x):
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)


def gaussian_peak(x):
    return np.exp(-((np.linspace(2, 0.3, x.shape[1]) * (x - 0.4)) ** 2).sum(1))


def padded(name, inert, n):
    """One of the paper's problems with inputs that do nothing."""
    base = PROBLEMS[name]
    return Problem(
        f"{name}_inert",
        lambda x: base(x[:, : base.dimension]),
        base.lower + (0,) * inert,
        base.upper + (1,) * inert,
        (n,),
    )


# Few points (3 d to 5 d), inert inputs, or both.
FURTHER = {
    problem.name: problem
    for problem in (
        Problem(
            "otl_circuit",
            otl_circuit,
            (50, 25, 0.5, 1.2, 0.25, 50),
            (150, 70, 3, 2.5, 1.2, 300),
            (24,),
        ),
        Problem(
            "piston",
            piston,
            (30, 0.005, 0.002, 1000, 9e4, 290, 340),
            (60, 0.02, 0.01, 5000, 11e4, 296, 360),
            (35,),
        ),
        Problem(
            "wing_weight",
            wing_weight,
            (150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025),
            (200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08),
            (30,),
        ),
        Problem("robot_arm", robot_arm, (0,) * 8, (1,) * 4 + (2 * np.pi,) * 4, (40,)),
        Problem("rosenbrock", rosenbrock, (-2,) * 5, (2,) * 5, (25,)),
        Problem("sobol_g", sobol_g, (0,) * 8, (1,) * 8, (40,)),
        Problem("gaussian_peak", gaussian_peak, (0,) * 10, (1,) * 10, (40,)),
        Problem("friedman_inert", friedman, (0,) * 10, (1,) * 10, (50,)),
        Problem("ishigami_inert", ishigami, (-np.pi,) * 6, (np.pi,) * 6, (80,)),
        Problem("branin_inert", branin, (-5, 0) + (0,) * 8, (10, 15) + (1,) * 8, (40,)),
        padded("borehole", 8, 64),
    )
}


def read_table(name: str, folder: Path | None) -> np.ndarray:
    """A real table, with the target last."""
    if name in FROM_FILES:
        return np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)
    import smt.examples
    from smt.examples.b777_engine.b777_engine import get_b777_engine

    if name == "airfoil_drag":
        path = Path(smt.examples.__file__).parent / "airfoil_parameters" / "cd_x_y.csv"
        return np.loadtxt(path, delimiter=";")
    X, Y, *_ = get_b777_engine()
    return np.column_stack([X, Y[:, ("b777_thrust", "b777_sfc").index(name)]])


def simulator_split(table: np.ndarray, seed: int) -> Split:
    """One row at each of some distinct inputs, and all the rows at the others."""
    X, y = table[:, :-1], table[:, -1]
    _, first, site = np.unique(X, axis=0, return_index=True, return_inverse=True)
    n = min(max(10 * X.shape[1], 60), 120, int(0.7 * len(first)))
    chosen = np.random.default_rng(seed).permutation(len(first))[:n]
    tested = ~np.isin(site.ravel(), chosen)
    return Split(X[first[chosen]], y[first[chosen]], X[tested], y[tested])


def uq_split(name: str, seed: int) -> Split:
    """Latin hypercubes of a function from uqtestfuns, mapped through its inputs' distributions."""
    import uqtestfuns

    try:
        function = getattr(uqtestfuns, name)(input_dimension=12 if name == "MorrisM" else 6)
    except ValueError:  # Its number of inputs is fixed.
        function = getattr(uqtestfuns, name)()
    marginals = function.prob_input.marginals

    def draw(n, seed):
        unit = 0.002 + 0.996 * qmc.LatinHypercube(len(marginals), seed=seed).random(n)
        X = np.column_stack([each.icdf(u) for each, u in zip(marginals, unit.T, strict=True)])
        return X, np.ravel(function(X))

    return Split(*draw(min(max(10 * len(marginals), 20), 100), seed), *draw(1500, 10000 + seed))


def splits(name: str, folder: Path | None = None, first_seed: int = 0) -> Iterator[Split]:
    """Four splits of a table or a function from uqtestfuns, or ten designs of another."""
    seeds = range(first_seed, first_seed + 4)
    if name in SIMULATORS:
        yield from (simulator_split(read_table(name, folder), seed) for seed in seeds)
    elif name in UQ_FUNCTIONS:
        yield from (uq_split(name, seed) for seed in seeds)
    elif name in UCI_TABLES or name in SMT_TABLES:
        table, n = read_table(name, folder), (UCI_TABLES | SMT_TABLES)[name]
        for seed in seeds:
            rows = table[np.random.default_rng(seed).permutation(len(table))]
            train, test = rows[:n], rows[n : n + 1500]
            yield Split(train[:, :-1], train[:, -1], test[:, :-1], test[:, -1])
    else:
        problem = (PROBLEMS | FURTHER | MORE)[name]
        for seed in range(first_seed, first_seed + 10):
            yield Split(*problem.sample(problem.sizes[0], seed), *problem.test_set(seed))


SETS = {
    "simulators": SIMULATORS,
    "uq": UQ_FUNCTIONS,
    "paper": PAPER_PROBLEMS,
    "tables": (*UCI_TABLES, *SMT_TABLES),
    "further": (*FURTHER, *MORE),
}
