"""Time whole Flower rounds under Ringsum and under SecAgg+, and print one JSON row for each.

Both run the same legacy app with the same weights, on one grid in this process. They have the same
graph, threshold, clip, 22 bits and largest weight. The time is the processor's, for the server and
all clients together, from sampling the clients to the new model. The bytes are those of Flower's
messages.
"""

import io
import json
import logging
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import ringsum
from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server.strategy import FedAvg
from flwr.server.workflow import SecAggPlusWorkflow
from numpy.typing import NDArray
from ringsum.flower import RingsumMod, RingsumWorkflow

sys.path.append(str(Path(__file__).parents[1] / "bindings/python/tests"))
from local_grid import LocalGrid

CLIENTS = (8, 32)
VALUES = 1_000_000
MAX_WEIGHT = 1000
REPEATS = 3

Floats = NDArray[np.float32]


class Trained(NumPyClient):
    """A client whose training is done already."""

    def __init__(self, update: Floats, weight: int) -> None:
        self.update, self.weight = update, weight

    def fit(
        self, parameters: Any, config: Any
    ) -> tuple[list[Any], int, dict[str, Any]]:
        """Return the update."""
        return [self.update], self.weight, {}


def measure(
    mod: Any, workflow: Any, updates: Floats, weights: list[int]
) -> dict[str, float]:
    """Run one round, and check its mean."""

    def client_fn(context: Context) -> Client:
        index = int(context.node_config["partition-id"])
        return Trained(updates[index], weights[index]).to_client()

    grid = LocalGrid(ClientApp(client_fn, [mod]), len(updates))
    model = ndarrays_to_parameters([np.zeros(VALUES, np.float32)])
    strategy = FedAvg(fraction_evaluate=0, initial_parameters=model)
    start = time.process_time()
    context = grid.run_legacy(strategy, workflow)
    seconds = time.process_time() - start
    mean = np.load(io.BytesIO(context.state.array_records["parameters"]["0"].data))
    error = np.abs(mean - np.average(updates, 0, weights)).max()
    if error > 1e-3:
        sys.exit(f"{type(workflow).__name__} gave a wrong mean")
    return {
        "seconds": seconds,
        "bytes_up": grid.bytes_up,
        "bytes_down": grid.bytes_down,
        "error": float(error),
    }


def compare(clients: int, state: str) -> None:
    """Print the median round of each, taken in turns."""
    rng = np.random.default_rng(clients)
    updates = rng.uniform(-1, 1, (clients, VALUES)).astype(np.float32)
    weights = rng.integers(100, MAX_WEIGHT, clients).tolist()
    plan = ringsum.plan(clients, VALUES, max_weight=MAX_WEIGHT)
    # A SecAgg+ client holds one of its own shares.
    theirs = SecAggPlusWorkflow(
        plan.neighbours + 1, plan.threshold, max_weight=MAX_WEIGHT
    )
    rivals: dict[str, tuple[Any, Any]] = {"secagg+": (secaggplus_mod, theirs)}
    for finish in ("share", "key"):
        ours = RingsumWorkflow(max_weight=MAX_WEIGHT, finish=finish)
        rivals[f"ringsum-{finish}"] = RingsumMod(state), ours
    rounds = [
        {name: measure(*rival, updates, weights) for name, rival in rivals.items()}
        for _ in range(REPEATS)
    ]
    for name, first in rounds[0].items():
        row = {
            key: statistics.median(each[name][key] for each in rounds) for key in first
        }
        print(json.dumps({"name": name, "clients": clients, **row}), flush=True)


def main() -> None:
    """Compare at each size."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as state:
        for clients in CLIENTS:
            compare(clients, state)


if __name__ == "__main__":
    main()
