"""What users of torch, GPyTorch and BoTorch rely on."""

import pytest
import torch
from torch.testing import assert_close

import trk_torch as trk
from tests.support import points, sample

MLL = trk.PenalizedMarginalLogLikelihood
Z = points(3, seed=7)
CONFIGS = {
    "rbf": trk.Config(),
    "matern52": trk.Config(kernel="matern52", trend="quadratic"),
    "matern32": trk.Config(kernel="matern32", warp="both"),
    "additive": trk.Config(kernel="additive", warp="inputs"),
    "auto": trk.Config.auto(),
}


@pytest.fixture(scope="module", params=CONFIGS)
def model(request):
    X, y = sample(24, noise=0.1)
    return trk.fit(X, y.exp(), y_var=0.01, config=CONFIGS[request.param])


def differences(function, x, step=1e-5):
    shifts = step * torch.eye(len(x), dtype=x.dtype)
    return torch.stack([(function(x + e) - function(x - e)) / (2 * step) for e in shifts], -1)


@pytest.mark.parametrize("field", ["mean", "std"])
def test_every_way_to_differentiate_agrees_with_differences(model, field):
    def one(x):
        return getattr(model.predict(x[None]), field)[0]

    def many(X):
        return getattr(model.predict(X), field)

    slopes = torch.stack([differences(one, z) for z in Z])
    close = {"rtol": 1e-4, "atol": 1e-6}
    assert_close(torch.func.vmap(one)(Z), many(Z))
    assert_close(torch.func.vmap(torch.func.grad(one))(Z), slopes, **close)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(jacobian(many)(Z), torch.eye(3)[..., None] * slopes, **close)
    bends = differences(torch.func.grad(one), Z[0])
    assert_close(torch.func.hessian(one)(Z[0]), bends, **close)
    assert_close(torch.autograd.functional.hessian(one, Z[0]), bends, **close)


def test_the_mean_has_its_hessian_at_a_run_too(model):
    def mean(x):
        return model.posterior(x[None]).mean.sum()

    run = sample(24)[0][5]
    expected = differences(torch.func.grad(mean), run, 1e-6)
    assert_close(torch.autograd.functional.hessian(mean, run), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_holds_for_any_number_of_rows(model):
    def both(X):
        prediction = model.predict(X)
        return prediction.mean, prediction.std

    traced = torch.jit.trace(both, Z, check_trace=False)
    for X in (Z[:1], points(30_000)):
        assert_close(traced(X), both(X))
