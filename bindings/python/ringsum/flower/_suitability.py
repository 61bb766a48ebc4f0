"""Which of Flower's strategies can work from a mean."""

import logging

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


def layers(strategy: object) -> list[object]:
    """Return a strategy, and those that it wraps as Flower's own wrappers do."""
    inner = getattr(strategy, "strategy", None)
    return [strategy] + ([] if inner is None else layers(inner))


def check(strategy: object, max_weight: int) -> None:
    """Refuse a strategy that needs single updates."""
    for layer in layers(strategy):
        name = type(layer).__name__
        for base in type(layer).__mro__:
            reason = _NEED_SINGLE_UPDATES.get(base.__name__)
            if reason and base.__module__.startswith("flwr."):
                raise ValueError(
                    f"{name} needs single updates: it {reason}. Ringsum shows the server "
                    "only their mean; use FedAvg, FedAvgM, FedProx, FedAdam or the like"
                )
        if getattr(layer, "accountant", None) is not None and max_weight != 1:
            raise ValueError(
                f"{name} must see that all weights are equal, and Ringsum hides them; "
                "use max_weight=1, and have each node report a weight of 1"
            )


def note_metrics(strategy: object) -> None:
    """Warn if the app joins metrics by a function of its own, which may not be a weighted mean."""
    for name, value in getattr(layers(strategy)[-1], "__dict__", {}).items():
        is_own = callable(value) and not getattr(value, "__module__", "").startswith(
            "flwr."
        )
        if is_own and "metrics_aggr" in name:
            logging.getLogger("flwr").warning(
                "Ringsum: %s gets each metric's weighted mean from every node; a mean "
                "of those is right, and a sum or a maximum is not",
                name,
            )
