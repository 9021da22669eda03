"""The noise of a new run, where known variances or replicates show how it varies.

The logarithm of the measured variances is itself Kriged. Where they differ by no more than chance,
that gives one constant.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.design import Design, Scaling
from trk_torch.core.kriging_system import KrigingSystem
from trk_torch.core.penalties import JointlyRobust, Weights
from trk_torch.core.theta_fitter import ThetaFitter

_CONFIG = Config(trend="constant", kernel="matern52", noise="estimate", tolerance=0.01)
_MOST_SITES = 300


class NoiseField(NamedTuple):
    """A variance as a function of the inputs: ``level`` times the exponential of a Kriging mean."""

    level: Tensor
    scaling: Scaling | None = None
    system: KrigingSystem | None = None

    @classmethod
    def of(cls, x: Tensor, variances: Tensor, freedom: Tensor | None = None) -> Self:
        """From ``n`` variances at ``n x d`` inputs: exact, or with ``n`` degrees of freedom."""
        counts = torch.ones_like(variances) if freedom is None else freedom
        positive = variances[variances > 0]
        if len(x) < 3 or not len(positive) or variances.max() == variances.min():
            return cls((counts * variances).sum() / counts.sum())
        log, uncertainty = variances.clamp_min(positive.min() / 2).log(), None
        if freedom is not None:  # The mean and the variance of the logarithm of a chi-square.
            log = log - torch.special.digamma(freedom / 2) + (freedom / 2).log()
            uncertainty = torch.special.polygamma(1, freedom / 2)
        some = slice(None, None, -(-len(x) // _MOST_SITES))
        X, y, rows = x[None, some], log[None, some], torch.ones_like(log[None, some])
        scaling = Scaling.of(X, y, rows)
        y_var = None if uncertainty is None else uncertainty[None, some]
        fitter = ThetaFitter(Design.of(X, y, y_var, rows, scaling, _CONFIG.trend), _CONFIG)
        with torch.no_grad():
            point = fitter.fit(Weights.of([JointlyRobust()], X)).point
        field = cls(x.new_ones(()), scaling, fitter.system(fitter.owners(1), point))
        return field._replace(level=(counts * variances / field(x)).sum() / counts.sum())

    def __call__(self, x: Tensor) -> Tensor:
        """The ``batch x k`` variances at ``batch x k x d`` points."""
        if self.system is None or self.scaling is None:
            return self.level.expand(x.shape[:-1])
        log = self.system.mean(*self.system.features(self.scaling.inputs(x)))
        return self.level * (log * self.scaling.y_scale + self.scaling.y_mean).exp().view(
            x.shape[:-1]
        )
