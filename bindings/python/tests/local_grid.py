"""A Flower grid in one process and one thread, for the tests and the benchmark."""

from collections.abc import Callable, Iterable
from typing import Any

from flwr.app import Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.server import LegacyContext, ServerConfig
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp import Grid
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

RUN = 7
#: Flower's node ids use all 64 bits.
FIRST_NODE = 2**64 - 100


class LocalGrid(Grid):
    """Every message crosses as Flower's protobuf. Node `i` has the setting `partition-id = i`."""

    def __init__(self, app: ClientApp, nodes: int) -> None:
        TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = RUN, 1, 1
        self.app = app
        self.contexts = {
            FIRST_NODE + i: Context(
                RUN, FIRST_NODE + i, {"partition-id": i}, RecordDict(), {}
            )
            for i in range(nodes)
        }
        #: Whether a partition answers in an exchange, counted from 1.
        self.answers: Callable[[int, int], bool] = lambda partition, exchange: True
        #: Sees each message and its reply, as the reply leaves.
        self.tap: Callable[[Message, Message], None] = lambda message, reply: None
        self.exchanges = self.bytes_down = self.bytes_up = 0

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        messages, replies = list(messages), []
        self.exchanges += bool(messages)
        for message in messages:
            node = message.metadata.dst_node_id
            if not self.answers(node - FIRST_NODE, self.exchanges):
                continue
            sent = message_to_proto(message)
            try:
                reply = self.app(message_from_proto(sent), self.contexts[node])
            except Exception as error:  # noqa: BLE001 - as a SuperNode does
                reply = Message(Error(2, repr(error)), reply_to=message)
            returned = message_to_proto(reply)
            self.bytes_down += sent.ByteSize()
            self.bytes_up += returned.ByteSize()
            self.tap(message, reply)
            replies.append(message_from_proto(returned))
        return replies

    def run_legacy(
        self, strategy: Any, fit_workflow: Any, rounds: int = 1
    ) -> LegacyContext:
        """Run a strategy of the legacy API, and return the context that it leaves."""
        server = Context(RUN, 1, {}, RecordDict(), {})
        context = LegacyContext(server, ServerConfig(num_rounds=rounds), strategy)
        DefaultWorkflow(fit_workflow=fit_workflow)(self, context)
        return context

    def get_node_ids(self) -> list[int]:
        return list(self.contexts)

    @property
    def run(self) -> Run:
        return Run.create_empty(RUN)

    def _unused(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError

    set_run = create_message = push_messages = pull_messages = _unused
