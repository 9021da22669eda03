"""Warps, the additive kernel and shrunk slopes in the likelihood."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from tests.support import basis, correlation, sample, warp
from trk_torch import Config
from trk_torch.core import distances, kernels
from trk_torch.core.derivatives import likelihood_derivatives
from trk_torch.core.design import Design, Scaling
from trk_torch.core.likelihood import evaluate
from trk_torch.core.mixture import Mixture
from trk_torch.core.parameters import Parameters
from trk_torch.core.warps import Warp

THETA, STRENGTHS, LOGIT, TAU = np.array([0.7, 1.3, 0.4]), np.array([1.5, 0.0, -2.0]), -0.4, 0.6


def build(trend, known=False, output=0.8, n=25, used=25):
    X, y = (part[None, :n] for part in sample(25, 3))
    rows = (torch.arange(n) < used).double()[None]
    y_var = torch.linspace(0.01, 0.1, 25).double()[None, :n] if known else None
    design = Design.of(X, y, y_var, rows, Scaling.of(X, y, rows), trend).shapeable(trend)
    return design, torch.tensor([[*np.log(THETA), -3, *STRENGTHS, output, LOGIT, np.log(TAU)]])


MODELS = [("auto", "reml")] + [
    (trend, likelihood)
    for trend in ("constant", "linear", "quadratic")
    for likelihood in ("ml", "reml")
]


@pytest.mark.parametrize("kernel", kernels.KERNELS)
@pytest.mark.parametrize(("trend", "likelihood"), MODELS)
@pytest.mark.parametrize(("known", "output"), [(False, 0.8), (False, 0.0), (True, -1.1)])
def test_gradient_matches_autograd(kernel, trend, likelihood, known, output):
    config = Config(kernel=kernel, trend=trend, likelihood=likelihood, warp="both")
    design, point = build(trend, known, output, used=22)
    analytic = likelihood_derivatives(design, Parameters.unpack(point, 3), config)
    value = evaluate(design, Parameters.unpack(point.requires_grad_(), 3), config, kernel).value
    assert_close(analytic.gradient, torch.autograd.grad(value, point)[0], rtol=1e-7, atol=1e-8)
    assert torch.linalg.eigvalsh(analytic.curvature).min() > -1e-9


@pytest.mark.parametrize("kernel", ["matern52", "additive"])
@pytest.mark.parametrize("trend", ["linear", "auto"])
def test_value_matches_the_textbook_formula(kernel, trend):
    design, point = build(trend)
    x, y, n = design.x[0].numpy(), design.y[0].numpy(), 25
    z, w = warp(x, x, STRENGTHS), warp(y, y, 0.8)
    R = correlation(kernel, z, z, THETA, 1 / (1 + np.exp(-LOGIT))) + np.exp(-3) * np.eye(n)
    F = basis(trend.replace("auto", "constant"), z)
    R += (trend == "auto") * TAU * (z * THETA) @ z.T
    information, freedom = F.T @ np.linalg.solve(R, F), n - F.shape[1]
    r = w - F @ np.linalg.solve(information, F.T @ np.linalg.solve(R, w))
    twice = freedom * (np.log(2 * np.pi * r @ np.linalg.solve(R, r) / freedom) + 1)
    twice += np.linalg.slogdet(R)[1] + np.linalg.slogdet(information)[1]
    twice -= (trend == "linear") * np.linalg.slogdet(F.T @ F)[1]
    jacobian = np.log((warp(y + 1e-6, y, 0.8) - warp(y - 1e-6, y, 0.8)) / 2e-6).sum()
    mean = STRENGTHS.mean()
    penalty = 1.5 * np.log1p(2 * np.r_[STRENGTHS - mean, mean] ** 2).sum() + 0.8**2 / 8
    config = Config(kernel=kernel, trend=trend, warp="both")
    found = evaluate(design, Parameters.unpack(point, 3), config, kernel).value
    assert float(found) == pytest.approx(twice / 2 - jacobian * freedom / n + penalty, rel=1e-8)


def test_members_with_their_own_kernels_get_what_they_would_alone(monkeypatch):
    (design, point), names = build("auto", used=22), ("additive", "rbf", "rbf", "matern32")
    points = point + 0.1 * torch.arange(4.0)[:, None]
    batch = design.take(torch.zeros(4, dtype=torch.long))
    together = likelihood_derivatives(batch, Parameters.unpack(points, 3), Config.auto(), names)
    monkeypatch.setitem(distances._BLOCK_ENTRIES, "cpu", 1)
    for member, name in enumerate(names):
        one = Parameters.unpack(points[member, None], 3)
        alone = likelihood_derivatives(design, one, Config.auto(), name)
        assert_close([part[member, None] for part in together], list(alone))


def unit_warp(strength):
    return Warp.of(*(torch.tensor(value, dtype=torch.float64) for value in (2.0, 3.0, strength)))


@pytest.mark.parametrize("strength", [-12, -1, 0, 1e-4, 7])
def test_a_warp_rises_everywhere_and_maps_back(strength):
    values = torch.cat([torch.tensor([-1e6]), torch.linspace(-5, 20, 301), torch.tensor([1e6])])
    values, function = values.double().requires_grad_(), unit_warp(strength)
    warped = function(values)
    assert (warped.diff() > 0).all()
    assert_close(function.inverse(warped), values)
    assert_close(function.slope(values), torch.autograd.grad(warped.sum(), values)[0])


@pytest.mark.parametrize("strength", [-7, 0.5, 7])
def test_an_input_just_past_the_data_stays_near_it(strength):
    function, values = unit_warp(strength), torch.linspace(-1e3, 1e3, 20001).double()
    assert (function(values, of_inputs=True).diff() > 0).all()
    ends = function(torch.tensor([1.9, 5.1]).double(), of_inputs=True)
    assert 0.8 < ends[0] < 2 < 5 < ends[1] < 6.2


def test_a_warp_can_be_the_logarithm():
    values = torch.linspace(1, 12, 30).double()
    expected = 2 + 3 * (values / 2).log() / np.log(2.5)
    assert_close(unit_warp(np.log(2.5))(values), expected)


def test_a_mixtures_moments_and_quantiles_match_integration():
    strengths, weights, centres, deviations = (1.5, 0.0), (0.7, 0.3), (3.5, 3.2), (0.4, 0.2)
    as_column = lambda values: torch.tensor(values).double()[:, None]  # noqa: E731
    warps = Warp.of(as_column([2.0]), as_column([3.0]), as_column(strengths))
    centre = as_column(centres).requires_grad_()
    mixture = Mixture(as_column(weights), warps, centre, as_column(deviations) ** 2)

    def cdf(y):
        warped = (warp(y, np.array([2.0, 5.0]), strength) for strength in strengths)
        return sum(np.multiply(weights, stats.norm.cdf(list(warped), centres, deviations)))

    def back(w):
        return 2 + 3 * np.expm1(1.5 * (w - 2) / 3) / np.expm1(1.5)

    spread = stats.norm(3.5, 0.4).expect(lambda w: (back(w) - back(3.5)) ** 2, lb=0, ub=7)
    variance = 0.7 * spread + 0.3 * 0.2**2 + 0.7 * 0.3 * (back(3.5) - 3.2) ** 2
    expected = [0.7 * back(3.5) + 0.3 * 3.2, variance]
    assert [part.item() for part in mixture.moments()] == pytest.approx(expected, rel=1e-4)
    assert cdf(mixture.quantile(1.96).item()) == pytest.approx(stats.norm.cdf(1.96), abs=1e-8)
    assert torch.autograd.gradcheck(
        lambda c: mixture._replace(centre=c).quantile(-1), centre, eps=1e-4
    )


@pytest.mark.parametrize("name", kernels.KERNELS)
def test_the_frequencies_give_the_kernel(name):
    kernel, gap = kernels.KERNELS[name], torch.tensor([[0.5, -0.3, 0.8]]).double()
    interaction = torch.tensor([-1.0]).double()
    draws = 2**0.5 * torch.randn(200_000, 3).double()
    frequencies, weights = kernel.frequencies(draws, interaction)
    found = (weights * (frequencies @ gap[0]).cos()).mean()
    assert float(found) == pytest.approx(float(kernel(gap, 0 * gap, interaction)), abs=0.01)
