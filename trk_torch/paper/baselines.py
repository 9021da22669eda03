"""The paper's baselines, which penalise the trend's slopes and leave theta alone.

With L L' = R, they choose beta to minimise scikit-learn's elastic-net objective on the whitened
system, with the intercept free:

    |L^-1 (y - F beta)|^2 / (2 n) + c a sum|beta_k| + c (1 - a) sum(beta_k^2) / 2.

Penalised blind Kriging (Hung, 2011) starts from universal Kriging, and alternates this solve with
a fit of theta given beta. All of it runs in the paper's configuration.
"""

import warnings
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNetCV
from sklearn.model_selection import KFold
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.design import Design, Scaling
from trk_torch.core.kriging_system import KrigingSystem
from trk_torch.core.likelihood import factorize
from trk_torch.core.linalg import diagonal
from trk_torch.core.parameters import NO_NUGGET, Parameters
from trk_torch.core.pattern import pattern_search
from trk_torch.core.penalties import ElasticNet, Penalty, Weights
from trk_torch.core.theta_fitter import ThetaFitter
from trk_torch.data.checks import prediction_points
from trk_torch.data.sample import Sample
from trk_torch.data.training import training_data
from trk_torch.surrogate.prediction import Prediction
from trk_torch.tuning.folds import make_folds
from trk_torch.tuning.gscv import GSCV
from trk_torch.tuning.validation import CrossValidation, fold_widths

_CONFIG = Config.paper()
_MOST_ROUNDS = 3
_BETA_TOLERANCE = 1e-3
_MOST_PIVOTS = 500


class BlindKriging(NamedTuple):
    """A fitted baseline. ``scores`` are its ``C x F`` GSCV scores, if it was tuned by GSCV."""

    system: KrigingSystem
    scaling: Scaling
    penalty: Penalty
    scores: Tensor | None = None

    @property
    def theta(self) -> Tensor:
        return self.system.root_theta.square().flatten()

    @property
    def beta(self) -> Tensor:
        return self.system.beta[0]

    @property
    def sigma2(self) -> Tensor:
        return (self.system.sigma2 * self.scaling.y_scale.square()).squeeze()

    def predict(self, X: Any) -> Prediction:
        """Predictions as arrays. The deviation is universal Kriging's at this theta."""
        points = prediction_points(X, len(self.theta), None, self.theta.device)
        mean, variance = self.system.mean_and_variance(self.scaling.inputs(points))
        mean = mean[0] * self.scaling.y_scale + self.scaling.y_mean
        return Prediction(mean.numpy(), (variance[0] * self.sigma2).sqrt().numpy())


def fit_blind(X: Any, y: Any, penalty: Penalty | GSCV) -> BlindKriging:
    """PB-LK, PB-RK or PB-EK, with a fixed penalty on beta or one that a GSCV chooses."""
    sample, scores = _sample(X, y), None
    if isinstance(penalty, GSCV):
        scores = _scores(sample, penalty)
        penalty = penalty.candidates[int(scores.mean(1).argmin())]
    fitter = ThetaFitter(sample.whole(), _CONFIG)
    return _finish(sample, fitter.design, *_alternate(fitter, [penalty]), penalty, scores)


def fit_modified_blind(X: Any, y: Any, seed: int = 0) -> BlindKriging:
    """MPBK: whiten at universal Kriging's theta, select beta once, and refit theta once.

    The elastic net's two parameters come from 10-fold cross-validation on the whitened system.
    """
    sample = _sample(X, y)
    fitter = ThetaFitter(sample.whole(), _CONFIG)
    design, start = fitter.design, _universal(fitter)
    factor = factorize(design, fitter.unpack(start), _CONFIG.kernel, design.nugget_floor)
    whitened = factor.whitened[0]
    intercept = whitened[:, :1] / whitened[:, 0].norm()
    rest = (whitened[:, 1:] - intercept @ (intercept.T @ whitened[:, 1:])).numpy()
    folds = KFold(min(10, len(rest)), shuffle=True, random_state=seed)
    search = ElasticNetCV(l1_ratio=[0.1, 0.3, 0.5, 0.7, 0.9, 1.0], cv=folds, fit_intercept=False)
    with warnings.catch_warnings():
        # Only the choice is kept. Beta is then solved for exactly.
        warnings.simplefilter("ignore", ConvergenceWarning)
        search.fit(rest[:, :-1], rest[:, -1])
    penalty = ElasticNet(search.alpha_, search.l1_ratio_)
    beta = penalized_beta(factor.triangle, fitter.counts, Weights.of([penalty], design.x))
    parameters = _theta_given_beta(fitter, fitter.owners(1), beta, start)
    return _finish(sample, design, parameters, beta, penalty, None)


def penalized_beta(triangle: Tensor, count: Tensor, weights: Weights) -> Tensor:
    """The exact ``batch x p`` minimiser, by an active-set method on all members at once.

    Args:
        triangle: ``batch x (p + 1) x (p + 1)`` QR factor of L^-1 [F, y].
        count: ``batch`` numbers of rows.
        weights: ``batch`` penalties, whose lasso and ridge are c a and c (1 - a).
    """
    basis, target = triangle[..., :-1], triangle[..., -1:]
    slopes = (torch.arange(basis.shape[-1], device=basis.device) > 0) * count[:, None]
    linear = weights.lasso * slopes
    gram = basis.mT @ basis + torch.diag_embed(weights.ridge * slopes)
    moment = (basis.mT @ target).squeeze(-1)
    beta = torch.linalg.solve(gram, moment)
    sign = beta.sign()
    for _ in range(_MOST_PIVOTS):
        active = (sign != 0) | (linear == 0)
        matrix = gram * (active[:, None] & active[:, :, None]) + torch.diag_embed(~active)
        goal = torch.linalg.solve(matrix, (moment - linear * sign) * active)
        # Go towards the goal until a coefficient reaches zero, and drop that one.
        crossing = (goal * sign < 0) & (linear > 0)
        reach = torch.where(crossing, beta / (beta - goal), 1.0)
        nearest = reach.amin(-1, keepdim=True)
        sign = sign * ~(crossing & (reach == nearest))
        beta = torch.lerp(beta, goal, nearest) * ((sign != 0) | (linear == 0))
        # At the goal, take in the zero coefficient that the residual pulls on the most.
        pull = moment - (gram @ beta.unsqueeze(-1)).squeeze(-1)
        excess = (pull.abs() - linear - 1e-11 * moment.abs().amax(-1, keepdim=True)) * ~active
        excess = excess * ~crossing.any(-1, keepdim=True)
        entering = (excess > 0) & (excess == excess.amax(-1, keepdim=True))
        if not (crossing | entering).any():
            return beta
        sign = torch.where(entering, pull.sign(), sign)
    raise ValueError("The trend's slopes could not be solved for. Remove collinear inputs.")


def _sample(X: Any, y: Any) -> Sample:
    data = training_data(X, y, None, "cpu")
    if data.X.dim() > 2 or data.Y.shape[-1] > 1:
        raise ValueError("The baselines take one output of one data set. Pass one column of y.")
    return Sample.of(data.X, data.Y[:, 0], None, _CONFIG)


def _parameters(theta: Tensor) -> Tensor:
    return Parameters(theta.log(), theta.new_full((len(theta), 1), NO_NUGGET)).pack()


def _universal(fitter: ThetaFitter) -> Tensor:
    return fitter.fit(Weights.of([None], fitter.design.x)).point


def _whiten(fitter: ThetaFitter, owner: Tensor, parameters: Tensor) -> list[Tensor]:
    """Each member's QR factor of L^-1 [F, y], and det(R)^(1/n)."""

    def compute(owner: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        design = fitter.design.take(owner)
        factor = factorize(design, fitter.unpack(parameters), _CONFIG.kernel, design.nugget_floor)
        log_det = 2 * diagonal(factor.cholesky_factor).log().sum(-1)
        root = (log_det / fitter.counts[owner]).exp()
        return factor.triangle, torch.where(factor.failed, torch.inf, root)

    return fitter.shared(compute, owner, parameters)


def _squared_residual(triangle: Tensor, beta: Tensor) -> Tensor:
    """|L^-1 (y - F beta)|^2."""
    return (triangle[..., -1] - (triangle[..., :-1] * beta.unsqueeze(-2)).sum(-1)).square().sum(-1)


def _theta_given_beta(fitter: ThetaFitter, owner: Tensor, beta: Tensor, start: Tensor) -> Tensor:
    """The pattern search on psi, with each member's beta held."""

    def psi(members: Tensor, theta: Tensor) -> Tensor:
        triangle, root = _whiten(fitter, owner[members], _parameters(theta))
        return root * _squared_residual(triangle, beta[members])

    theta = fitter.unpack(start).log_theta.exp()
    lower, upper = start.new_tensor([_CONFIG.theta_bounds] * theta.shape[-1]).T
    return _parameters(pattern_search(psi, theta.clamp(lower, upper), lower, upper).point)


def _alternate(fitter: ThetaFitter, penalties: Sequence[Penalty]) -> tuple[Tensor, Tensor]:
    """Parameters and beta of every design under every penalty.

    A member stops when a solve leaves its beta where it was, so a zero coefficient gives exactly
    universal Kriging.
    """
    owner = fitter.owners(len(penalties))
    weights = Weights.of([*penalties] * len(fitter.counts), fitter.design.x)
    parameters, counts = _universal(fitter)[owner], fitter.counts[owner]
    beta = penalized_beta(
        _whiten(fitter, owner, parameters)[0], counts, weights.map(torch.zeros_like)
    )
    members = torch.arange(len(owner), device=owner.device)
    for round_ in range(_MOST_ROUNDS + 1):
        triangle, _ = _whiten(fitter, owner[members], parameters[members])
        solved = penalized_beta(triangle, counts[members], weights.map(itemgetter(members)))
        moved = (solved - beta[members]).abs().amax(-1) > _BETA_TOLERANCE
        beta[members] = solved
        members = members[moved]
        if round_ == _MOST_ROUNDS or not len(members):
            break
        held = (owner[members], beta[members], parameters[members])
        parameters[members] = _theta_given_beta(fitter, *held)
    return parameters, beta


def _system(design: Design, parameters: Tensor, beta: Tensor) -> KrigingSystem:
    system = KrigingSystem.solve(
        design, Parameters.unpack(parameters, design.x.shape[-1]), _CONFIG
    ).with_outputs(design.y, beta)
    residual = design.y - (design.basis * beta.unsqueeze(-2)).sum(-1)
    return system._replace(sigma2=(residual * system.weights).sum(-1) / design.rows.sum(-1))


def _scores(sample: Sample, search: GSCV) -> Tensor:
    """``C x F`` mean squared errors, on the folds that the same search gives the main model."""
    folds = make_folds(search.folds, sample, search.seed)
    validation = CrossValidation([sample], folds, fold_widths(folds))
    fitter = validation.fitter

    def score(owner: Tensor, parameters: Tensor, beta: Tensor) -> tuple[Tensor]:
        system = _system(fitter.design.take(owner), parameters, beta)
        errors = validation.test.y[owner] - system.mean(*system.features(validation.test.x[owner]))
        tested = validation.test.rows[owner]
        return (((errors * validation.y_scale[owner]).square() * tested).sum(-1) / tested.sum(-1),)

    owner = fitter.owners(len(search.candidates))
    (scores,) = fitter.chunks.map(score, owner, *_alternate(fitter, search.candidates))
    return scores.view(len(folds), -1).T


def _finish(
    sample: Sample,
    design: Design,
    parameters: Tensor,
    beta: Tensor,
    penalty: Penalty,
    scores: Tensor | None,
) -> BlindKriging:
    scaling = Scaling.of(sample.X, sample.y, (~sample.repeats.copy).to(sample.y))
    return BlindKriging(_system(design, parameters, beta), scaling, penalty, scores)
