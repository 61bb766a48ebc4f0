"""This version's strategy and workflow for Flower, with nodes of both versions."""

import functools
from concurrent.futures import Executor
from typing import Any

import numpy as np
import other_version
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.proto.message_pb2 import Message as Proto
from flwr.server import strategy as legacy
from flwr.serverapp.strategy import FedAvg
from local_grid import FIRST_NODE, LocalGrid
from ringsum.flower import RingsumStrategy, RingsumWorkflow, ringsum_mod

COUNTS = [5, 700, 42, 1, 9_876]
NODES = range(len(COUNTS))
MODEL = np.zeros((30, 100), np.float32)
ROUNDS = 2


def train(model: Any, node: int) -> Any:
    change = np.random.default_rng(node).uniform(-1, 1, MODEL.shape)
    return (model / 2 + change).astype(np.float32)


def partition(context: Context) -> int:
    return int(context.node_config["partition-id"])


def message_app() -> ClientApp:
    def evaluate(message: Message, context: Context) -> Message:
        node = partition(context)
        metrics = MetricRecord({"loss": node + 0.5, "num-examples": COUNTS[node]})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    def fit(message: Message, context: Context) -> Message:
        model = message.content.array_records["arrays"]["w"].numpy()
        reply = evaluate(message, context)
        trained = Array(train(model, partition(context)))
        reply.content["arrays"] = ArrayRecord({"w": trained})
        return reply

    app = ClientApp(mods=[ringsum_mod])
    app.train()(fit)
    app.evaluate()(evaluate)
    return app


class LegacyClient(NumPyClient):
    def __init__(self, node: int) -> None:
        self.node = node

    def fit(self, parameters: Any, config: Any) -> Any:
        return [train(parameters[0], self.node)], COUNTS[self.node], {}

    def evaluate(self, parameters: Any, config: Any) -> Any:
        return self.node + 0.5, COUNTS[self.node], {}


def legacy_app() -> ClientApp:
    def client_fn(context: Context) -> Any:
        return LegacyClient(partition(context)).to_client()

    return ClientApp(client_fn, [ringsum_mod])


@functools.cache
def nodes_of(make_app: Any) -> Any:
    return LocalGrid(make_app(), len(NODES))


def answer(make_app: Any, node: int, sent: bytes) -> bytes:
    """Have a node of this process answer a message, both as Flower sends them."""
    nodes = nodes_of(make_app)
    message = message_from_proto(Proto.FromString(sent))
    reply = nodes.app(message, nodes.contexts[FIRST_NODE + node])
    return bytes(message_to_proto(reply).SerializeToString())


def mixed_grid(make_app: Any, other: Executor) -> Any:
    """A grid whose even nodes are of the other version."""

    def app(message: Message, context: Context) -> Message:
        node = partition(context)
        call = (make_app, node, message_to_proto(message).SerializeToString())
        reply = answer(*call) if node % 2 else other.submit(answer, *call).result()
        return message_from_proto(Proto.FromString(reply))

    return LocalGrid(app, len(NODES))


def check(model: Any, loss: Any) -> None:
    expected = MODEL
    for _ in range(ROUNDS):
        expected = np.average([train(expected, node) for node in NODES], 0, COUNTS)
    np.testing.assert_allclose(model, expected, rtol=0, atol=5e-6)
    assert abs(loss - 0.5 - np.average(NODES, 0, COUNTS)) < 1e-6


def main() -> None:
    with other_version.start() as other:
        settings: list[dict[str, Any]] = [{}, {"deltas": True, "finish": "key"}]
        for options in settings:
            fedavg = FedAvg(min_train_nodes=3, min_evaluate_nodes=3)
            result = RingsumStrategy(fedavg, **options).start(
                mixed_grid(message_app, other),
                ArrayRecord({"w": Array(MODEL)}),
                num_rounds=ROUNDS,
            )
            loss = result.evaluate_metrics_clientapp[ROUNDS]["loss"]
            check(result.arrays["w"].numpy(), loss)

        strategy = legacy.FedAvg(initial_parameters=ndarrays_to_parameters([MODEL]))
        grid = mixed_grid(legacy_app, other)
        context = grid.run_legacy(strategy, RingsumWorkflow(), ROUNDS)
        (model,) = context.state.array_records["parameters"].to_numpy_ndarrays()
        check(model, context.history.losses_distributed[-1][1])


if __name__ == "__main__":
    main()
