"""Saving and loading: one safetensors file, and no pickle. docs/reference.md has the format."""

import dataclasses
import json
import os
from typing import Any, TypeVar

import safetensors.torch
import torch
from botorch.models.transforms import Log, Normalize, Standardize
from torch import Tensor

from trk_torch._version import __version__
from trk_torch.core.config import Config
from trk_torch.core.penalties import Penalty, decode, encode
from trk_torch.data.checks import Device, resolve_device
from trk_torch.data.failures import Failures
from trk_torch.data.messages import Message, as_message
from trk_torch.data.training import TrainingData
from trk_torch.files import write_atomically
from trk_torch.model.penalized_gp import PenalizedGP
from trk_torch.surrogate.file import FORMAT, VERSION, read_file, reading
from trk_torch.surrogate.prediction import Columns
from trk_torch.tuning.batch import PenaltyOption, Report
from trk_torch.tuning.evidence import ShapeResult
from trk_torch.tuning.gscv import GSCV
from trk_torch.tuning.validation import GSCVResult

Model = TypeVar("Model", bound=PenalizedGP)


# The file's names for a model's state. They stay as they are when the modules change.
_STATE = {
    "log_lengthscale": "covar_module.base_kernel.raw_lengthscale",
    "log_nugget": "likelihood.noise_covar.raw_nugget",
    "input_mean": "mean_module.input_mean",
    "input_scale": "mean_module.input_scale",
    "output_mean": "output_mean",
    "output_scale": "output_scale",
    "variance_scale": "variance_scale",
    "held_sigma2": "held_sigma2",
    "penalty": "penalty_code",
}
_TRANSFORMS = ("input_transform", "outcome_transform")
_SHAPES = "shapes."
_TUNING = ("scores", "theta", "calibration")


def save(model: PenalizedGP, path: str | os.PathLike[str]) -> None:
    """Write ``model`` to ``path``."""
    if model.variance_scale.shape != model.train_targets.shape[:-1]:
        raise ValueError("A batch of fantasies cannot be saved. Save the model that it came from.")
    design, state, d = model._design(), model.state_dict(), model.theta.shape[-1]
    tensors = {
        "X": model.original_inputs,
        "y": model.train_targets,
        "rows": design.rows,
        "terms": design.terms,
        "parameters": model._fit_parameters().pack(),
        **{name: state[key] for name, key in _STATE.items()},
        **{key: value for key, value in state.items() if key.startswith((*_TRANSFORMS, _SHAPES))},
    }
    if model._known_noise is not None:
        tensors["y_var"] = model._known_noise
    if model._shapes is not None and model._shapes.given is not None:
        tensors["given"] = model._shapes.given
    if model._failures is not None:
        tensors["failed"] = model._failures.inputs
    description = {
        "outputs": model.num_outputs,
        "input_names": model.input_names,
        "output_names": model.output_names,
        "categories": list(model._categories.items()),
        "failed_rows": model._failures and model._failures.rows,
        "notes": list(map(vars, model._data_notes)),
        "config": dataclasses.asdict(model.config),
        "options": [_describe_option(option, model) for option in model._options],
        "reports": _describe_reports(model._reports, d, tensors),
        **{name: _describe_transform(getattr(model, name, None)) for name in _TRANSFORMS},
    }
    metadata = {
        "format": FORMAT,
        "format_version": str(VERSION),
        "library_version": __version__,
        "model": json.dumps(description),
    }
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    write_atomically(path, safetensors.torch.save(tensors, metadata))


@torch.inference_mode(False)
def load_into(model: Model, path: str | os.PathLike[str], device: Device) -> Model:
    """Build ``model``, which is not initialised yet, from a file."""
    target, (description, tensors) = resolve_device(device), read_file(path)
    with reading(path):
        _restore(model, description, tensors)
    return model.to(target)


def _restore(model: PenalizedGP, description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    columns = Columns(description["outputs"] > 1).of
    input_names, output_names = (
        description[key] and tuple(description[key]) for key in ("input_names", "output_names")
    )
    y_var = columns(tensors["y_var"]) if "y_var" in tensors else None
    data = TrainingData(
        tensors["X"],
        columns(tensors["y"]),
        y_var,
        input_names,
        output_names,
        categories={k: tuple(levels) for k, levels in description.get("categories", ())},
        notes=tuple(as_message(_restore_note(note)) for note in description.get("notes", ())),
        failures=Failures(tuple(description["failed_rows"]), tensors["failed"])
        if "failed" in tensors
        else None,
    )
    options = [_restore_option(option) for option in description["options"]]
    model._assemble(data, options, Config(**description["config"]))
    state = {key: tensors[name] for name, key in _STATE.items()}
    state |= {key: value for key, value in tensors.items() if key.startswith(_SHAPES)}
    state["covar_module.base_kernel.input_scale"] = tensors["input_scale"]
    for name in _TRANSFORMS:
        if description[name] is not None:
            with torch.device("cpu"):
                transform = _restore_transform(description[name]).double().eval()
            setattr(model, name, transform)
            for key, _ in transform.named_buffers():
                setattr(transform, key, tensors[f"{name}.{key}"])
                state[f"{name}.{key}"] = tensors[f"{name}.{key}"]
    model.load_state_dict(state, keep_transforms=False)
    if "given" in tensors:
        model.shapes.given = tensors["given"]
    model._masks = tensors["rows"], tensors["terms"]
    model._reports = [
        report and _restore_report(report, index, tensors)
        for index, report in enumerate(description["reports"])
    ]
    model.eval()


def _describe_option(option: PenaltyOption, model: PenalizedGP) -> Any:
    if isinstance(option, Penalty):
        return encode(option, model.theta.shape[-1])
    if not isinstance(option, GSCV):
        return option
    folds = option.folds
    if hasattr(folds, "get_n_splits"):  # A splitter is code, so its folds are saved instead.
        X = model.original_inputs.cpu().flatten(0, -2)[: model.train_targets.shape[-1]]
        y = model.train_targets.detach().cpu().flatten()[: len(X)]
        folds = dataclasses.replace(option, folds=folds.split(X.numpy(), y.numpy())).folds
    return {**vars(option), "folds": folds}


def _restore_option(option: Any) -> PenaltyOption:
    if isinstance(option, dict):
        return GSCV(**option)
    return decode(option) if isinstance(option, list) else option


def _describe_reports(
    reports: list[Report | None], d: int, tensors: dict[str, Tensor]
) -> list[Any]:
    """Outputs that share a shape share its tensors, which are saved under the first."""
    firsts: dict[int, int] = {}
    return [
        report
        and _describe_report(
            report,
            d,
            firsts.setdefault(id(report.history), index) if report.shared else index,
            tensors,
        )
        for index, report in enumerate(reports)
    ]


def _describe_report(report: Report, d: int, owner: int, tensors: dict[str, Tensor]) -> Any:
    """The report's JSON part. Its tensors are added to ``tensors``."""
    prefix = f"report.{owner}."
    tensors[prefix + "history"] = report.history
    if tuning := report.tuning:
        codes = [encode(candidate, d) for candidate in tuning.candidates]
        tensors[prefix + "candidates"] = tuning.scores.new_tensor(codes)
        tensors.update({prefix + name: getattr(tuning, name) for name in _TUNING})
    average = None
    if isinstance(tuning, ShapeResult):
        average = {
            "shapes": tuning.shapes,
            "weights": tuning.weights.tolist(),
            "rmse": tuning.rmse,
            "held_out": tuning.held_out,
        }
    return {
        "average": average,
        "best": tuning and tuning.best_index,
        "converged": report.converged,
        "shared_with": owner if report.shared else None,
        "notes": [note if isinstance(note, str) else vars(note) for note in report.notes],
    }


def _restore_report(report: dict[str, Any], index: int, tensors: dict[str, Tensor]) -> Report:
    owner, tuning = report.get("shared_with"), None
    prefix = f"report.{index if owner is None else owner}."
    if report["best"] is not None:
        candidates = tuple(map(decode, tensors[prefix + "candidates"].tolist()))
        tables = (tensors[prefix + name] for name in _TUNING)
        tuning = GSCVResult(candidates[report["best"]], candidates, *tables)
        if average := report.get("average"):
            weights = tuning.scores.new_tensor(average["weights"])
            tuning = ShapeResult(
                **vars(tuning),
                shapes=tuple(average["shapes"]),
                weights=weights,
                average_rmse=average["rmse"],
                held_out=average["held_out"],
            )
    return Report(
        tuning,
        tensors[prefix + "history"],
        report["converged"],
        tuple(map(_restore_note, report["notes"])),
        owner is not None,
    )


def _restore_note(note: str | dict[str, Any]) -> Message | str:
    if isinstance(note, str):
        return note
    fields: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in note.items()}
    return Message(**fields)


def _describe_transform(transform: Any) -> Any:
    """The class name and constructor arguments of a transform. Its buffers are saved as state."""
    if transform is None:
        return None
    if type(transform) is Normalize:
        arguments = {**transform.get_init_args(), "learn_bounds": transform.learn_bounds}
    elif type(transform) is Standardize:
        names = ("m", "outputs", "batch_shape", "min_stdv")
        arguments = {name: getattr(transform, f"_{name}") for name in names}
    elif type(transform) is Log:
        arguments = {"outputs": transform._outputs}
    else:
        raise ValueError(
            f"A model with a {type(transform).__name__} transform cannot be saved, because the "
            "file holds no code. Use Normalize, Standardize or Log, or save model.state_dict()."
        )
    plain = {key: v.tolist() if isinstance(v, Tensor) else v for key, v in arguments.items()}
    return {"class": type(transform).__name__, **plain}


def _restore_transform(description: dict[str, Any]) -> Any:
    arguments = dict(description)
    kind = {cls.__name__: cls for cls in (Normalize, Standardize, Log)}[arguments.pop("class")]
    if "batch_shape" in arguments:
        arguments["batch_shape"] = torch.Size(arguments["batch_shape"])
    if arguments.get("bounds") is not None:
        arguments["bounds"] = torch.tensor(arguments["bounds"], dtype=torch.float64)
    return kind(**arguments)
