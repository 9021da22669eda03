"""Categories in the likelihood."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.support import sample
from trk_torch import Config
from trk_torch.core.derivatives import likelihood_derivatives
from trk_torch.core.design import Design, Scaling
from trk_torch.core.kernels import KERNELS, kernel_named
from trk_torch.core.levels import Levels, kernel_points
from trk_torch.core.likelihood import evaluate, factorize
from trk_torch.core.parameters import Parameters

X, Y = sample(25, 3)
X[:, 0], X[:, 2] = (4 * X[:, 0]).floor(), 0.1 * (3 * X[:, 2]).floor()
LEVELS = Levels.found_in(X, Y, [0, 2])
POINT = torch.tensor(np.random.default_rng(0).normal(size=(1, 10 + 2 * 7)))
POINT[0, [3, 4, 6]] = POINT.new_tensor([-3, 0, 0])


def design(trend, used=25):
    rows = (torch.arange(25) < used).double()[None]
    scaling = Scaling.of(X[None], Y[None], rows, LEVELS)
    return Design.of(X[None], Y[None], None, rows, scaling, trend).shapeable(trend)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("trend", ["auto", "quadratic"])
def test_gradient_matches_autograd(kernel, trend):
    config, data, point = (
        Config(kernel=kernel, trend=trend, warp="both"),
        design(trend, 22),
        POINT.clone(),
    )
    analytic = likelihood_derivatives(data, Parameters.unpack(point, 3), config)
    value = evaluate(data, Parameters.unpack(point.requires_grad_(), 3), config, kernel).value
    assert_close(analytic.gradient, torch.autograd.grad(value, point)[0], rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("kernel", ["rbf", "additive"])
def test_the_levels_curvature_is_the_average_information(kernel):
    config, data = Config(kernel=kernel, trend="constant"), design("constant")
    point = POINT.clone()
    point[0, 4:8] = 0

    def matrix(point):
        factor = factorize(data, Parameters.unpack(point, 3), kernel, data.nugget_floor)
        return (factor.cholesky_factor @ factor.cholesky_factor.mT)[0]

    inverse = matrix(point).inverse()
    S = inverse - inverse.sum(0).outer(inverse.sum(0)) / inverse.sum()
    a = S @ data.y[0] / (data.y[0] @ S @ data.y[0]).sqrt()
    changes = torch.autograd.functional.jacobian(lambda p: matrix(p) @ a, point)[:, 0, 10:]
    expected = 0.5 * 24 * changes.T @ (S - a.outer(a)) @ changes
    found = likelihood_derivatives(data, Parameters.unpack(point, 3), config).curvature[0, 10:, 10:]
    assert_close(found.tril(-1), expected.tril(-1))


@pytest.mark.parametrize("kernel", ["rbf", "additive"])
def test_two_levels_are_apart_by_their_positions_and_their_own_parts(kernel):
    parameters, x = Parameters.unpack(POINT, 3), design("constant").x
    points = kernel_points(x, parameters.root_theta, LEVELS, parameters.placing)
    found = kernel_named(kernel, LEVELS)(points, points, parameters.interaction)[0]
    (z, log_u), theta = (part[0] for part in parameters.placing), parameters.log_theta[0].exp()
    table = ((z[:, None] - z).square() + log_u.exp()[:, None] + log_u.exp()).fill_diagonal_(0)
    first, number, second = x[0].T
    parts = [table[codes.long()][:, codes.long()] for codes in (first, second)]
    parts.insert(1, (number[:, None] - number).square())
    rho = parameters.interaction.sigmoid() if kernel == "additive" else 1
    assert_close(found, (1 - rho + rho * (-torch.stack(parts, -1) * theta).exp()).prod(-1))
