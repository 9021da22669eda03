"""The scikit-learn estimator."""

from typing import Any, Self

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from trk_torch.core.config import Config
from trk_torch.data.checks import Device, training_data
from trk_torch.model.trk_model import TRKModel
from trk_torch.tuning.one_output import PenaltyOption


class TRKRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Theta-regularized Kriging as a scikit-learn regressor.

    Args:
        penalty: As in ``trk_torch.fit``.
        config: Likewise; None is ``Config()``.
        device: Likewise.

    Attributes:
        model_: The fitted ``TRKModel``.
        n_features_in_: The number of inputs.
        feature_names_in_: Their names, if X was a data frame.
    """

    def __init__(
        self, penalty: PenaltyOption = "auto", config: Config | None = None, device: Device = None
    ) -> None:
        self.penalty = penalty
        self.config = config
        self.device = device

    def fit(self, X: Any, y: Any) -> Self:
        """Tune and fit on ``n x d`` inputs and ``n`` or ``n x m`` outputs."""
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True)
        names = tuple(getattr(self, "feature_names_in_", ())) or None
        data = training_data(X, y, None, self.device)._replace(input_names=names)
        config = Config() if self.config is None else self.config
        self.model_ = TRKModel._fitted(data, self.penalty, config, progress=False)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean at ``k x d`` points; with ``return_std``, the standard deviation as well."""
        check_is_fitted(self)
        prediction = self.model_.predict(validate_data(self, X, reset=False))
        return (prediction.mean, prediction.std) if return_std else prediction.mean
