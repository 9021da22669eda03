import numpy as np
import pytest
import torch
from sklearn.linear_model import ElasticNet, Ridge
from sklearn.model_selection import KFold
from torch.testing import assert_close

import trk_torch as trk
from tests.support import basis, correlation, points, sample
from trk_torch.paper import MODELS, PROBLEMS, errors, fit_model
from trk_torch.paper.baselines import fit_blind, fit_modified_blind

X, y = (part.numpy() for part in sample(32, 5))
y = y + X @ [3, 0, -1, 0, 0.2]
Z = points(9, 5, seed=1).numpy()


def scikit_learns_beta(theta, coefficient, l1_ratio):
    x, target = (X - X.mean(0)) / X.std(0, ddof=1), (y - y.mean()) / y.std(ddof=1)
    lower = np.linalg.cholesky(correlation("rbf", x, x, theta.numpy()))
    whitened = np.linalg.solve(lower, np.column_stack([basis("linear", x), target]))
    one, rest = whitened[:, :1], whitened[:, 1:]
    along = np.linalg.lstsq(one, rest)[0]
    rest = rest - one @ along
    solver = Ridge(coefficient * len(y), fit_intercept=False)
    if l1_ratio:
        solver = ElasticNet(coefficient, l1_ratio=l1_ratio, fit_intercept=False, tol=1e-14)
    slopes = solver.fit(rest[:, :-1], rest[:, -1]).coef_
    return [along[0, -1] - along[0, :-1] @ slopes, *slopes]


@pytest.mark.parametrize("coefficient", [0.01, 0.1, 100])
@pytest.mark.parametrize(
    ("family", "l1_ratio"), [(trk.Lasso, 1), (trk.Ridge, 0), (trk.ElasticNet, 0.5)]
)
def test_beta_is_scikit_learns_on_the_whitened_system(family, l1_ratio, coefficient):
    model = fit_blind(X, y, family(coefficient))
    expected = scikit_learns_beta(model.theta, coefficient, l1_ratio)
    assert model.beta.tolist() == pytest.approx(expected, abs=1e-8)
    assert model.predict(X).mean == pytest.approx(y)


def test_mpbk_selects_beta_at_universal_krigings_theta():
    model, universal = fit_modified_blind(X, y), fit_model("UK", X, y)
    expected = scikit_learns_beta(
        universal.theta, model.penalty.coefficient, model.penalty.l1_ratio
    )
    assert model.beta.tolist() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("family", [trk.Lasso, trk.Ridge, trk.ElasticNet])
def test_a_zero_coefficient_gives_universal_kriging(family):
    model, universal = fit_blind(X, y, family(0)), fit_model("UK", X, y)
    assert_close((model.theta, model.beta), (universal.theta, universal.beta))
    assert model.predict(Z).mean == pytest.approx(universal.predict(Z).mean)
    assert model.predict(Z).std == pytest.approx(universal.predict(Z).std)


def test_batched_scores_equal_separate_fits_on_the_main_models_folds():
    # With more inputs, a fold's search can end where R = I, and rounding decides its path there.
    X, y = (part.numpy() for part in sample(32, 2))
    search = trk.GSCV("lasso", folds=3, start=0.01, ratio=10, steps=3, seed=4)
    expected = [
        [
            errors(y[test], fit_blind(X[train], y[train], penalty).predict(X[test]).mean).rmse ** 2
            for train, test in KFold(3, shuffle=True, random_state=4).split(X)
        ]
        for penalty in search.candidates
    ]
    assert_close(fit_blind(X, y, search).scores, torch.tensor(expected, dtype=torch.float64))


@pytest.mark.parametrize("name", MODELS)
def test_every_model_fits_an_easy_problem(name):
    problem = PROBLEMS["morokoff_caflisch"]
    test_X, test_y = problem.test_set()
    assert errors(test_y, fit_model(name, *problem.sample(30)).predict(test_X).mean).r2 > 0.95
