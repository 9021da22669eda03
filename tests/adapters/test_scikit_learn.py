import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import trk_torch as trk
from tests.support import sample

X, y = (part.numpy() for part in sample(40))


@pytest.mark.filterwarnings("ignore::trk_torch.FitWarning")
@parametrize_with_checks([trk.TRKRegressor()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_pipeline_returns_the_models_mean_and_deviation():
    mean, std = (
        make_pipeline(StandardScaler(), trk.TRKRegressor(config=trk.Config()))
        .fit(X, y)
        .predict(X + 0.03, return_std=True)
    )
    expected = trk.fit(X, y, config=trk.Config()).predict(X + 0.03)
    assert mean == pytest.approx(expected.mean, abs=1e-5)
    assert std == pytest.approx(expected.std, rel=1e-3)


def test_model_selection():
    search = GridSearchCV(trk.TRKRegressor(), {"penalty": [trk.Ridge(1e6), trk.Ridge(0.01)]}, cv=3)
    assert search.fit(X, y).best_params_ == {"penalty": trk.Ridge(0.01)}
    assert cross_val_score(trk.TRKRegressor(trk.GSCV(steps=3)), X, y, cv=3).min() > 0.9


def test_feature_names_reach_the_summary():
    regressor = trk.TRKRegressor(None).fit(pd.DataFrame(X, columns=["span", "chord"]), y)
    np.testing.assert_array_equal(regressor.feature_names_in_, ["span", "chord"])
    assert "chord" in regressor.model_.summary()


def test_the_deviation_can_include_the_noise():
    regressor = trk.TRKRegressor().fit(*sample(120, noise=0.2))
    new_X, new_y = (part.numpy() for part in sample(500, seed=1, noise=0.2))
    mean, std = regressor.predict(new_X, return_std=True, observation_noise=True)
    assert 0.9 < np.mean(abs(mean - new_y) < 1.96 * std) < 0.99
