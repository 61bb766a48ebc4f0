"""Which of Flower's strategies can work from a mean, and what they need for that."""

import logging
import sys
from collections.abc import Iterator
from types import FrameType

from flwr.serverapp.strategy import Strategy

logger = logging.getLogger("flwr")

_COMPARES = "compares the updates with each other"
_RANKS = "ranks the updates, value by value"
_TREES = "joins trees, which have no mean"
_CLIPS = "clips each update on the server"
_ADAPTS = "reads each node's own norm"

#: By their names, which are the same in both of Flower's APIs.
_NEED_SINGLE_UPDATES = {
    "Bulyan": _COMPARES,
    "Krum": _COMPARES,
    "MultiKrum": _COMPARES,
    "FedMedian": _RANKS,
    "FedTrimmedAvg": _RANKS,
    "QFedAvg": "weighs each update by its own loss and norm",
    "FedXgbBagging": _TREES,
    "FedXgbCyclic": _TREES,
    "FedXgbNnAvg": _TREES,
    "DifferentialPrivacyServerSideFixedClipping": _CLIPS,
    "DifferentialPrivacyServerSideAdaptiveClipping": _CLIPS,
    "DifferentialPrivacyClientSideAdaptiveClipping": _ADAPTS,
    "DPFedAvgAdaptive": _ADAPTS,
    "DPFedAvgFixed": "sets each update's weight on the server",
}
#: The fewest nodes that `FedAvg` and its kin sample, in the Message API and in the legacy one.
_LEAST_SAMPLES = (
    "min_train_nodes",
    "min_evaluate_nodes",
    "min_fit_clients",
    "min_evaluate_clients",
)


def layers(strategy: object) -> list[object]:
    """Return a strategy, and those that it wraps as Flower's own wrappers do."""
    inner = getattr(strategy, "strategy", None)
    return [strategy] + ([] if inner is None else layers(inner))


def check(strategy: object, max_weight: int) -> None:
    """Refuse a strategy that needs single updates."""
    for layer in layers(strategy):
        name = type(layer).__name__
        for base in _flower_classes(layer):
            if reason := _NEED_SINGLE_UPDATES.get(base):
                raise ValueError(
                    f"{name} needs single updates: it {reason}. Ringsum shows the server "
                    "only their mean; use FedAvg, FedAvgM, FedProx, FedAdam or the like"
                )
        if getattr(layer, "accountant", None) is not None and max_weight != 1:
            raise ValueError(
                f"{name} must see that all weights are equal, and Ringsum hides them; "
                "use max_weight=1, and have each node report a weight of 1"
            )


def check_outermost(private: Strategy) -> None:
    """Refuse Flower's wrappers for differential privacy around `private`, and warn of others.

    Such a wrapper is handed no replies, so it would clip none and miss no node. Flower tells a
    strategy nothing of its wrappers, so they are found among the callers.
    """
    wrappers = [caller for caller in _calling_strategies() if caller is not private]
    for wrapper in wrappers:
        bases, name = _flower_classes(wrapper), type(wrapper).__name__
        if not any(base.startswith("DifferentialPrivacy") for base in bases):
            continue
        advice = f"write RingsumStrategy({name}(FedAvg(), ...))"
        if not _NEED_SINGLE_UPDATES.keys().isdisjoint(bases):
            advice = (
                "this wrapper needs single updates even there, so write RingsumStrategy("
                "DifferentialPrivacyClientSideFixedClipping(FedAvg(), ...)), and give the "
                "nodes mods=[ringsum_mod, fixedclipping_mod]"
            )
        raise ValueError(
            f"{name} gets no replies from the RingsumStrategy that it wraps, so its privacy "
            f"would not hold. RingsumStrategy goes outermost; {advice}"
        )
    if wrappers:
        logger.warning(
            "Ringsum: %s gets no replies from the RingsumStrategy that it wraps; if it "
            "needs them, RingsumStrategy goes outermost",
            type(wrappers[0]).__name__,
        )


def sample_enough(strategy: object, least: int, connected: int) -> None:
    """Have a strategy sample the `least` nodes that a private round needs, once there are so many.

    Before that it would wait for them, perhaps for ever.
    """
    innermost = layers(strategy)[-1]
    awaited = getattr(innermost, "min_available_nodes", 0)
    awaited = getattr(innermost, "min_available_clients", awaited)
    if max(connected, awaited) < least:
        return
    for name in _LEAST_SAMPLES:
        if 0 < getattr(innermost, name, 0) < least:
            logger.info("Ringsum: a private round needs %s=%d", name, least)
            setattr(innermost, name, least)


def note_metrics(strategy: object) -> None:
    """Warn if the app joins metrics by a function of its own, which may not be a weighted mean."""
    for name, value in getattr(layers(strategy)[-1], "__dict__", {}).items():
        is_own = callable(value) and not getattr(value, "__module__", "").startswith(
            "flwr."
        )
        if is_own and "metrics_aggr" in name:
            logger.warning(
                "Ringsum: %s gets each metric's weighted mean from every node; a mean "
                "of those is right, and a sum or a maximum is not",
                name,
            )


def _flower_classes(strategy: object) -> list[str]:
    """Return the names of Flower's own classes that a strategy is an instance of."""
    bases = type(strategy).__mro__
    return [base.__name__ for base in bases if base.__module__.startswith("flwr.")]


def _calling_strategies() -> Iterator[Strategy]:
    frame: FrameType | None = sys._getframe()
    while frame:
        if frame.f_code.co_varnames[:1] == ("self",):
            caller = frame.f_locals.get("self")
            if isinstance(caller, Strategy):
                yield caller
        frame = frame.f_back
