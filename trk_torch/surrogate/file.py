"""Reading a saved model's tensors. docs/reference.md has the format."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import safetensors
import torch
from torch import Tensor

from trk_torch._version import __version__

FORMAT = "trk_torch"
VERSION = 2
_REMEDY = "Restore it from a copy, or fit and save the model again."


def read_file(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The model's description, and its tensors on the CPU."""
    name = os.fspath(path)
    with open(name, "rb"):  # For the usual error if it is missing or unreadable.
        pass
    try:
        # Older torch versions would put the tensors on the default device.
        with torch.device("cpu"), safetensors.safe_open(name, framework="pt") as file:
            metadata = file.metadata() or {}
            _check_format(name, metadata)
            keys = file.keys()
            tensors = {key: file.get_tensor(key).clone() for key in keys}
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{name} is truncated, or is not a trk_torch model ({error}). {_REMEDY}"
        ) from None
    with reading(path):
        return json.loads(metadata["model"]), tensors


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Blame the file for whatever goes wrong in the block."""
    try:
        yield
    except (LookupError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{os.fspath(path)} cannot be read as a model ({error!r}). {_REMEDY}"
        ) from error


def _check_format(name: str, metadata: dict[str, str]) -> None:
    version = metadata.get("format_version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal():
        raise ValueError(f"{name} is not a trk_torch model. Pass a file that model.save wrote.")
    if int(version) > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than version {VERSION} that "
            f"trk_torch {__version__} reads. Upgrade trk_torch."
        )
