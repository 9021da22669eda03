"""Many outputs: in one batch, or under one shape."""

import pytest
import torch
from torch.testing import assert_close

import trk_torch as trk
from tests.support import points, wavy
from trk_torch.core import shape_fitter, theta_fitter

pytestmark = pytest.mark.filterwarnings("ignore::trk_torch.FitWarning")
X, Z = points(30), points(200, seed=1)


def unlike(X):
    noise = torch.sin(1e4 * X.sum(-1))
    return torch.stack(
        [wavy(X), (X**2).sum(-1), (3 * X[:, 0]).exp() + 0.5 * noise, X[:, 1] * 0], -1
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"config": trk.Config()}, {"penalty": "ridge"}, {"penalty": trk.Lasso(1), "y_var": 0.01}],
)
def test_outputs_share_each_descent_and_get_what_they_would_alone(options, monkeypatch):
    calls, minimize = [], theta_fitter.minimize
    for module in (theta_fitter, shape_fitter):
        monkeypatch.setattr(
            module, "minimize", lambda *a, **k: calls.append(1) or minimize(*a, **k)
        )
    together, descents = trk.fit(X, unlike(X), **options).predict(Z), len(calls)
    for k, y in enumerate(unlike(X).T):
        alone = trk.fit(X, y, **options).predict(Z)
        assert_close(
            (together.mean[:, k], together.std[:, k]), (alone.mean, alone.std), rtol=0.01, atol=1e-4
        )
    assert descents <= (len(calls) - descents) / 2
