"""Rounds that need no server of yours."""

from collections.abc import Iterable, Mapping
from typing import Any, SupportsFloat, SupportsInt

from . import _arrays, _native, _options
from ._arrays import Update
from ._reports import Report, Result, warn


def simulate(
    updates: Iterable[Update],
    *,
    weights: Iterable[SupportsInt] | None = None,
    metrics: Iterable[Mapping[str, SupportsFloat]] | None = None,
    model: Update | None = None,
    drop: Mapping[int, str] | Iterable[str] = (),
    **options: Any,
) -> Result:
    """Run a real round over loopback TCP, with one client for each update.

    Args:
        updates: Each an array, or a list or dict of arrays.
        weights: Each client's private weight.
        metrics: Each client's numbers to average beside its update.
        model: What the clients trained, for `deltas=True`. The result has its form and types.
        drop: The clients that fall silent, with the phase, as in `{2: "upload"}`.
        **options: Those of `ringsum simulate`, with `_` for `-`.
    """
    if isinstance(updates, Mapping):
        raise TypeError("updates is a list with one update for each client, not a dict")
    if isinstance(drop, Mapping):
        drop = [f"{client}@{phase}" for client, phase in drop.items()]
    options["drop"] = drop.split(",") if isinstance(drop, str) else list(drop)
    options["weights"] = weights
    for name in ("weights", "public_weights"):
        if options.get(name) is not None:
            options[name] = [_options.whole(each, "a weight") for each in options[name]]
            if not options[name]:
                raise ValueError(f"{name} is empty; give one for each update")
    if metrics is not None:
        options["metrics"] = [{k: float(x) for k, x in own.items()} for own in metrics]
    form = None if model is None else _arrays.Form.of(model)
    packed = []
    for index, update in enumerate(updates):
        packed.append(_arrays.pack(update, f"update {index}"))
        form = form or _arrays.Form.of(update)
    base = None if model is None else _arrays.pack(model, "the model")
    mean, report, warnings = _native.simulate(packed, base, _options.encode(options))
    warn(warnings)
    return Result._parse(report, mean=_arrays.unpack(mean, form))


def plan(
    clients: int,
    values: int | None = None,
    *,
    like: Update | None = None,
    rounds: int = 1,
    **options: Any,
) -> Report:
    """Return the parameters, bytes, device RAM and error bound that a round would have.

    Args:
        clients: The number of seats.
        values: The number of floats in an update.
        like: An update, in place of `values`.
        rounds: How many rounds `epsilon` is for.
        **options: Those of `ringsum plan`, with `_` for `-`.
    """
    layout = _arrays.shapes(like=like, values=values)
    keywords = _options.encode({**options, "clients": clients, "layout": layout})
    report, warnings = _native.plan(keywords, rounds)
    warn(warnings)
    costs = Report._parse(report)
    vars(costs)["suggestions"] = list(map(_native.with_keywords, costs.suggestions))
    return costs
