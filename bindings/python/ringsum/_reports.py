"""What calls return, and how they warn."""

import json
import math
import sys
import warnings
from collections.abc import Iterable, Iterator, KeysView
from types import FrameType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from . import _trees
from ._arrays import Update
from ._native import with_keywords


class RingsumWarning(UserWarning):
    """A result may not be what was meant: values were clipped, say."""


class Report:
    """The fields that the command of the same name prints with `--json`, as attributes."""

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    @classmethod
    def _parse(cls, text: str, **more: Any) -> Self:
        return cls(**json.loads(text) | more)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def keys(self) -> KeysView[str]:
        """Return the names of the fields, so that `dict` takes a report."""
        return vars(self).keys()

    def __repr__(self) -> str:
        fields = ", ".join(f"{k}={v!r}" for k, v in vars(self).items() if k != "mean")
        return f"{type(self).__name__}({fields})"


class Result(Report):
    """A round's result, with the other fields of its report."""

    #: The weighted mean, or with `sum=True` the sum, in the form and types of the updates. An
    #: operator gets None from a round with an output client.
    mean: Update
    #: Who was counted: indices from `simulate`, and names from an operator.
    roster: list[Any]
    #: The sum of their weights.
    total_weight: int
    #: The most that any value of `mean` is off, clipping aside.
    error_bound: float
    #: The weighted mean of each metric.
    metrics: dict[str, float]

    def __init__(self, **fields: Any) -> None:
        super().__init__(**{"metrics": {}} | fields)

    def __repr__(self) -> str:
        """Show what most callers look for. `dict(result)` has every field."""
        fields = vars(self)
        shown = {"round": fields.get("round"), "mean": _size_of(self.mean)}
        if "roster" in fields:
            shown["roster"] = f"<{len(self.roster)} clients>"
        shown["total_weight"] = fields.get("total_weight")
        for name in ("error_bound", "epsilon", "total_epsilon"):
            if fields.get(name) is not None:
                shown[name] = f"{fields[name]:.3g}"
        if self.metrics:
            shown["metrics"] = {k: float(f"{x:.6g}") for k, x in self.metrics.items()}
        listed = (f"{k}={value}" for k, value in shown.items() if value is not None)
        return f"Result({', '.join(listed)})"


def _size_of(mean: Update) -> str:
    if mean is None:
        return "None"
    arrays, _ = _trees.flatten(mean, "the mean")
    values = sum(math.prod(np.shape(array)) for array in arrays.values())
    tensors = f" in {len(arrays)} tensors" if len(arrays) > 1 else ""
    return f"<{values:,} values{tensors}>"


def warn(messages: Iterable[str]) -> None:
    """Issue warnings from the line that called the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(with_keywords(message), RingsumWarning, stacklevel=level)
