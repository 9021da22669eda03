"""The peer libraries behind one interface: fit(X, y) returns predict(X) -> (mean, std)."""

import numpy as np
import torch


def smt(X, y):
    from smt.surrogate_models import KRG

    model = KRG(poly="linear", print_global=False)
    model.set_training_values(X, y)
    model.train()
    return lambda Z: (model.predict_values(Z)[:, 0], np.sqrt(model.predict_variances(Z)[:, 0]))


def botorch(X, y):
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = SingleTaskGP(
        torch.tensor(X), torch.tensor(y)[:, None], input_transform=Normalize(X.shape[1])
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    @torch.no_grad()
    def predict(Z):
        posteriors = [model.posterior(part) for part in torch.tensor(Z).split(500)]
        mean = torch.cat([posterior.mean for posterior in posteriors])
        variance = torch.cat([posterior.variance for posterior in posteriors])
        return mean[:, 0].numpy(), variance[:, 0].sqrt().numpy()

    return predict


def sklearn(X, y):
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel
    from sklearn.preprocessing import StandardScaler

    scaler = StandardScaler().fit(X)
    kernel = ConstantKernel() * RBF(np.ones(X.shape[1]))
    model = GaussianProcessRegressor(
        kernel, normalize_y=True, n_restarts_optimizer=4, random_state=0
    ).fit(scaler.transform(X), y)
    return lambda Z: model.predict(scaler.transform(Z), return_std=True)


def libkriging(X, y):
    import pylibkriging

    model = pylibkriging.Kriging(y, X, "gauss", "linear", True)

    def predict(Z):
        # It allocates a k x k matrix, so it is fastest on small pieces.
        parts = [model.predict(Z[i : i + 500], True, False, False) for i in range(0, len(Z), 500)]
        return tuple(np.concatenate([part[k].ravel() for part in parts]) for k in (0, 1))

    return predict


def egobox(X, y):
    from egobox import Gpx, RegressionSpec

    model = Gpx.builder(regr_spec=RegressionSpec.LINEAR, seed=0).fit(X, y)
    return lambda Z: (
        model.predict(Z).ravel(),
        np.sqrt(np.maximum(model.predict_var(Z), 0)).ravel(),
    )


PEERS = {peer.__name__: peer for peer in (smt, botorch, sklearn, libkriging, egobox)}
