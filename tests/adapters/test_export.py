import itertools
import pickle
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Bilog, Log, Normalize, Standardize
from torch.testing import assert_close

import trk_torch as trk
from tests.support import points, two_outputs
from trk_torch.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::trk_torch.FitWarning")
X, Y = two_outputs(24)
Z = 1.4 * points(40, seed=3) - 0.2


def transformed(outcome, inputs, config):
    model = trk.TRKModel(X, Y + 4, None, outcome, inputs, config=config)
    return fit_gpytorch_mll(trk.PenalizedMarginalLogLikelihood(model.likelihood, model)).model


def two_levels():
    grid = torch.tensor(list(itertools.product([0, 1.0], [0, 0.2, 0.5, 0.7, 1]))).double()
    return trk.fit(grid, torch.cos(5 * grid).sum(1))


MODELS = {
    "averaged": lambda: trk.fit(X, Y.exp(), input_names=["span", "µ m"], output_names=["u", "v"]),
    "quadratic": lambda: trk.fit(
        X, Y[:, 0], config=trk.Config(trend="quadratic", kernel="matern32")
    ),
    "scaled": lambda: transformed(Standardize(2), Normalize(2, [1]), trk.Config()),
    "logged": lambda: transformed(Log(), Normalize(2), trk.Config(warp="both", kernel="matern52")),
    "two levels": two_levels,
}


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return MODELS[request.param]()


def test_the_module_passes_export_with_any_number_of_rows(model):
    rows = ({0: torch.export.Dim("rows")},)
    exported = torch.export.export(model.to_module(), (Z[:3],), dynamic_shapes=rows).module()
    for new in (Z, Z[:1]):
        expected = model.predict(new)
        assert_close(exported(new), (expected.mean, expected.std), rtol=1e-6, atol=1e-6)


def test_onnx_has_the_models_names_and_predictions(model, tmp_path):
    model.save(tmp_path / "wing.trk")
    assert main(["export", str(tmp_path / "wing.trk"), "-o", str(tmp_path / "wing.onnx")]) == 0
    session = onnxruntime.InferenceSession(tmp_path / "wing.onnx")
    new = Z.numpy()
    expected = model.predict(new)
    for field in ("mean", "std"):
        names = [f"{name}_{field}" for name in model.output_labels]
        found = session.run(names, dict(zip(model.input_labels, new.T.copy(), strict=True)))
        miss = np.transpose(found) - getattr(expected, field).reshape(len(new), -1)
        assert (abs(miss) < 1e-6 * np.ptp(model.predict(X).mean.numpy(), axis=0)).all()


def test_the_module_needs_no_gpytorch(tmp_path):
    (tmp_path / "module.pkl").write_bytes(pickle.dumps(MODELS["averaged"]().to_module()))
    script = (
        "import pickle, sys, torch; module = pickle.load(open('module.pkl', 'rb'));"
        "print(module(torch.rand(3, 2))[0].dtype, 'gpytorch' in sys.modules)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout.split() == ["torch.float32", "False"], run.stderr


def test_what_cannot_be_exported_is_refused():
    with pytest.raises(ValueError, match=r"Bilog.*Normalize"):
        trk.TRKModel(X, Y, None, Bilog()).to_module()
    with pytest.raises(ValueError, match="batch"):
        trk.TRKModel(X[None], Y[None]).to_module()
