"""Keyword arguments, as the core takes them. It knows which there are, and checks their values."""

import json
import os
from collections.abc import Iterable, KeysView, Mapping, ValuesView
from typing import Any


def encode(keywords: Mapping[str, Any]) -> str:
    """Return the JSON of the keywords that are not None."""
    given = {name: value for name, value in keywords.items() if value is not None}
    for name, value in given.items():
        try:
            json.dumps(value, allow_nan=False, default=_plain)
        except ValueError:
            raise ValueError(f"{name} must be finite, not {value!r}") from None
        except TypeError as error:
            raise TypeError(f"{name}: {error}") from None
    for name in ("metrics", "only"):
        if isinstance(given.get(name), str):
            given[name] = [given[name]]
    if isinstance(clips := given.get("clip"), Mapping):
        given["clip"] = clips.get("*")
        given["clips"] = [
            {"tensors": name, "clip": clip}
            for name, clip in clips.items()
            if name != "*"
        ]
    for name in [name for name in given if name.split("_")[-1] == "deadline"]:
        phase = name.removesuffix("deadline").removesuffix("_") or "each"
        given["deadlines"] = {**given.get("deadlines", {}), phase: given.pop(name)}
    return json.dumps(given, default=_plain)


def whole(value: Any, name: str) -> int:
    """Return a weight as an integer. A count often comes as a float, or as a tensor."""
    # A tensor's own type may be too narrow for the comparison.
    if hasattr(value, "item"):
        value = value.item()
    if not 0 <= value < 2**32 or int(value) != value:
        raise ValueError(
            f"{name} is a whole number from 0 to {2**32 - 1}, not {value!r}"
        )
    return int(value)


def words(given: str | Iterable[str]) -> list[str]:
    """Return one name, or several, as a list."""
    return [given] if isinstance(given, str) else list(given)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset | KeysView | ValuesView | range):
        return list(value)
    raise TypeError(f"{value!r} is not a number, a string, a list or a dict")
