"""Standard test functions on the unit cube, for the accuracy benchmark."""

import numpy as np
import torch
from botorch import test_functions
from botorch.utils.transforms import unnormalize

from trk_torch.paper.problems import Problem


def franke(x):
    a, b = 9 * x.T
    return (
        0.75 * np.exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4)
        + 0.75 * np.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
        + 0.5 * np.exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4)
        - 0.2 * np.exp(-((a - 4) ** 2) - (b - 7) ** 2)
    )


def currin(x):
    ratio = np.polyval([2300, 1900, 2092, 60], x[:, 0]) / np.polyval([100, 500, 4, 20], x[:, 0])
    return (1 - np.exp(-0.5 / x[:, 1])) * ratio


def step(x):
    return (x[:, 0] + 0.5 * x[:, 1] > 0.8) + x[:, 2] ** 2


def park(x):
    a, b, c, d = x.T
    return (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def cantilever(x):
    width, depth, across, down, modulus = ([2, 2, 400, 900, 2.6e7] + x * [2, 2, 200, 200, 6e6]).T
    return 4e6 / (modulus * width * depth) * np.hypot(down / depth**2, across / width**2)


def gramacy_lee(x):
    return np.exp(np.sin((0.9 * (x[:, 0] + 0.48)) ** 10)) + x[:, 1] * x[:, 2] + x[:, 3]


def oscillatory(x):
    return np.cos(1 + x @ np.linspace(2.5, 0.3, x.shape[1]))


def dette_pepelyshev(x):
    a, b, c = x[:, :3].T
    curved = 4 * (a - 2 + 8 * b - 8 * b**2) ** 2 + (3 - 4 * b) ** 2
    logarithms = np.log1p(x[:, 2:].cumsum(1)[:, 1:]) @ np.arange(4, 9)
    return curved + 16 * np.sqrt(c + 1) * (2 * c - 1) ** 2 + logarithms


def welch(x):
    z = dict(enumerate((x - 0.5).T, 1))
    slopes = {2: 0.05, 3: 0.08, 5: 1, 6: -0.03, 7: 0.03, 9: -0.09, 10: -0.01, 11: -0.07}
    slopes |= {14: -0.04, 15: 0.06, 17: -0.01, 18: -0.03, 19: -5}
    curved = 5 * z[12] / (1 + z[1]) + 5 * (z[4] - z[20]) ** 2 + 40 * z[19] ** 3 + z[13] ** 2 / 4
    return curved + sum(slope * z[k] for k, slope in slopes.items())


def from_botorch(function):
    return lambda x: function(unnormalize(torch.from_numpy(x), function.bounds)).numpy()


MORE = {
    name: Problem(name, function, (0,) * d, (1,) * d, (n,))
    for name, function, d, n in (
        ("franke", franke, 2, 30),
        ("currin", currin, 2, 20),
        ("six_hump_camel", from_botorch(test_functions.SixHumpCamel()), 2, 40),
        ("hartmann3", from_botorch(test_functions.Hartmann(3)), 3, 30),
        ("step", step, 3, 50),
        ("park", park, 4, 20),
        ("levy", from_botorch(test_functions.Levy(4)), 4, 60),
        ("cantilever", cantilever, 5, 25),
        ("ackley", from_botorch(test_functions.Ackley(5)), 5, 50),
        ("hartmann6", from_botorch(test_functions.Hartmann(6)), 6, 60),
        ("dixon_price", from_botorch(test_functions.DixonPrice(6)), 6, 60),
        ("griewank", from_botorch(test_functions.Griewank(6)), 6, 40),
        ("gramacy_lee", gramacy_lee, 6, 60),
        ("oscillatory", oscillatory, 7, 35),
        ("dette_pepelyshev", dette_pepelyshev, 8, 50),
        ("powell", from_botorch(test_functions.Powell(8)), 8, 60),
        ("welch", welch, 20, 80),
    )
}
