import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import trk_torch as trk
from tests.support import points, sample

seeds = st.integers(0, 1000)
kernels = st.sampled_from(["rbf", "matern52", "matern32"])
scales = st.floats(-6, 6).map(lambda power: 10.0**power)


@given(seeds, st.integers(8, 30), st.integers(1, 4), kernels)
def test_it_interpolates_without_noise(seed, n, d, kernel):
    X, y = sample(n, d, seed)
    model = trk.fit(X, y, penalty=trk.Ridge(0.01), config=trk.Config(noise="none", kernel=kernel))
    assert_close(model.predict(X).mean, y, rtol=0, atol=1e-5)
    assert model.predict(X).std.max() < 1e-3


@given(seeds, st.floats(-10, 2), kernels)
def test_variance_is_never_negative(seed, power, kernel):
    X, y = sample(30, 2, seed)
    model = trk.TRKModel(X, y, penalty=None, config=trk.Config(noise="none", kernel=kernel))
    model.theta = 10**power
    Z = torch.cat([X, X + 1e-9, 3 * points(20) - 1])
    assert (model.posterior(Z).variance > 0).all()
    assert (model.predict(Z).std > 0).all()


@given(seeds, scales, scales, st.floats(-100, 100), st.sampled_from([trk.Lasso(0.5), "auto"]))
def test_units_change_nothing_else(seed, x_scale, y_scale, shift, penalty):
    X, y = sample(20, 2, seed)
    Z, stretch = points(5, seed=seed + 1), torch.tensor([x_scale, -3.0], dtype=torch.float64)
    plain = trk.fit(X, y, penalty=penalty, config=trk.Config())
    scaled = trk.fit(
        (X + shift) * stretch, (y - shift) * y_scale, penalty=penalty, config=trk.Config()
    )
    expected, found = plain.predict(Z), scaled.predict((Z + shift) * stretch)
    assert_close(scaled.theta, plain.theta, rtol=1e-4, atol=0)
    assert_close(found.mean / y_scale + shift, expected.mean, rtol=0, atol=1e-5)
    assert_close(found.std / y_scale, expected.std, rtol=1e-3, atol=0)


@pytest.mark.filterwarnings("ignore:The mean misses the data")  # As the strongest ones do.
@pytest.mark.parametrize("family", [trk.Lasso, trk.Ridge, trk.ElasticNet, trk.Pooling])
@given(seeds, st.floats(-2, 1.5), st.floats(0.1, 1))
def test_the_penalised_quantity_does_not_grow_with_the_coefficient(family, seed, power, gap):
    config = trk.Config(noise="none", tolerance=1e-9)
    weak, strong = (
        family(1.0)(trk.fit(*sample(25, 2, seed), penalty=family(10**p), config=config).theta)
        for p in (power, power + gap)
    )
    assert strong <= weak * (1 + 1e-4) + 1e-9
