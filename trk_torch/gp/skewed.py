"""A view of a model for Monte Carlo acquisitions, whose samples keep a learned shape's skew.

A warp can give an output a long tail on one side. The Gaussian posterior puts that tail on both,
and an optimiser then hopes for gains where the model knows that there are none.
"""

from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import TransformedPosterior
from torch import Tensor

from trk_torch.core.mixture import Mixture
from trk_torch.gp.kriging_gp import KrigingGP


class Skewed(Model):
    """Each sample follows one shape exactly, with the correlations of the Gaussian posterior."""

    def __init__(self, model: KrigingGP) -> None:
        super().__init__()
        self.model = model

    @classmethod
    def of(cls, model: Model) -> Model:
        """The view, or the model itself if its posterior is its true distribution."""
        if not isinstance(model, KrigingGP) or hasattr(model, "outcome_transform"):
            return model
        return model if model._shapes is None else cls(model)

    @property
    def num_outputs(self) -> int:
        return self.model.num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return self.model.batch_shape

    def _mixture(self, X: Tensor, observation_noise: bool) -> Mixture:
        solution, X = self.model._solved(), self.model.transform_inputs(X)
        assert solution.average is not None
        x = solution.scaling.inputs(X.unsqueeze(-3) if self.num_outputs > 1 else X)
        function = solution.average.at(x)
        return solution.observed(function, x, local=True) if observation_noise else function

    def below(self, X: Tensor, Y: Tensor) -> Tensor:
        """The ``k x m`` probabilities that runs at ``k x d`` points give less than ``m`` values."""
        scaling, columns = self.model._solved().scaling, self.model._columns
        y = (columns.back(Y.unsqueeze(0)) - scaling.y_mean) / scaling.y_scale
        found = columns.of(self._mixture(X, True).cdf(y.nan_to_num(0, 0, 0)))
        return torch.where(Y.isfinite(), found, (Y > 0).to(found))

    def posterior(self, X: Tensor, *arguments: Any, **options: Any) -> Any:
        normal, mixture = self.model.posterior(X, *arguments, **options), self._mixture(X, False)
        scaling, columns = self.model._solved().scaling, self.model._columns

        def transform(samples: Tensor) -> Tensor:
            z = columns.back((samples - normal.mean) / normal.variance.sqrt())
            return columns.of(mixture.sample(z) * scaling.y_scale + scaling.y_mean)

        return TransformedPosterior(normal, transform)
