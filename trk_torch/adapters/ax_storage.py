"""Lets Ax save and load clients that name our classes, without importing Ax ourselves."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_REGISTRY = "ax.storage.json_store.registry"


def _register(registry: ModuleType) -> None:
    trk = import_module("trk_torch")
    classes = import_module("ax.storage.botorch_modular_registry")
    classes.register_model(trk.TRKModel)
    classes.register_mll(trk.PenalizedMarginalLogLikelihood)
    # Ax writes any dataclass, but reads only those that it knows by name.
    for name in ("Config", "GSCV", "Lasso", "Ridge", "ElasticNet", "Pooling", "JointlyRobust"):
        registry.CORE_DECODER_REGISTRY.setdefault(name, getattr(trk, name))


class _AfterAx(MetaPathFinder):
    """Has Ax's registry loaded as usual, and then registers."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _REGISTRY or (spec := PathFinder.find_spec(name, path)) is None:
            return None
        loader: Any = spec.loader
        load = loader.exec_module

        def load_and_register(module: ModuleType) -> None:
            load(module)
            _register(module)

        loader.exec_module = load_and_register
        return spec


def install() -> None:
    """Register now if Ax's storage is loaded, and otherwise when it is."""
    if _REGISTRY in sys.modules:
        _register(sys.modules[_REGISTRY])
    else:
        sys.meta_path.insert(0, _AfterAx())
