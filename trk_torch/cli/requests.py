"""The outputs, limits and bounds that ``trk suggest`` is given, from their text."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from trk_torch.cli.numbers import parse
from trk_torch.cli.tables import find_name

_COMPARISON = re.compile(r"\s*(<=?|>=?|≤|≥)\s*")


def named(name: str, names: Sequence[str]) -> str:
    """One of a model's names, in any letter case."""
    found = find_name(name, names, "The model")
    if found is None:
        raise ValueError(f"The model has no {name!r} to use here. Pick from {', '.join(names)}.")
    return names[found]


def all_named(texts: Iterable[str], names: Sequence[str]) -> list[str]:
    """Several. One that the model lacks may be several, joined by commas."""
    lists = (
        text.split(",") if find_name(text, names, "The model") is None else [text] for text in texts
    )
    return [named(name, names) for each in lists for name in each]


def read_limits(texts: Iterable[str], names: Sequence[str]) -> dict[str, tuple[Any, Any]]:
    """From ``stress<=90``, ``2<life`` or ``1<=gap<=3``. The tighter of two limits holds."""
    ends: dict[str, tuple[list[float], list[float]]] = {}
    for text in texts:
        parts = _COMPARISON.split(text.strip())
        sides = list(zip(parts[::2], parts[1::2], parts[2::2], strict=False))
        for left, sign, right in sides or [("", "", "")]:
            small, large = (right, left) if sign in (">", ">=", "≥") else (left, right)
            low, high = parse(small, "."), parse(large, ".")
            if (low is None) == (high is None):
                raise ValueError(
                    f'--subject-to {text} is not usable. Write it like "stress<=90", in quotes.'
                )
            lows, highs = ends.setdefault(named(small if low is None else large, names), ([], []))
            lows += [] if low is None else [low]
            highs += [] if high is None else [high]
    return {
        name: (max(lows, default=None), min(highs, default=None))
        for name, (lows, highs) in ends.items()
    }


def read_bounds(texts: Iterable[str], model: Any) -> dict[str, list[Any]]:
    """From ``span=8:12.5``, or for a category, ``metal=iron,zinc``."""
    bounds: dict[str, list[Any]] = {}
    for text in texts:
        name, _, ends = text.rpartition("=")
        if name and (levels := model.levels.get(name := named(name, model.input_labels))):
            whole = find_name(ends, list(map(str, levels)), "The model") is not None
            bounds[name] = [ends] if whole else ends.split(",")
            continue
        bounds[name] = [parse(end, ".") for end in ends.split(":")]
        if not name or len(bounds[name]) != 2 or None in bounds[name]:
            raise ValueError(f"--bounds {text} is not usable. Write it like span=8:12.5")
    return bounds
