"""A grid on which training and evaluation are private rounds."""

from collections.abc import Iterable
from typing import Any

from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from . import _suitability
from ._rounds import Rounds, kind


class PrivateGrid(Grid):
    """A grid for a strategy to use in place of Flower's."""

    def __init__(
        self,
        grid: Grid,
        strategy: object,
        rounds: Rounds,
        weighted_by: str,
        private_evaluation: bool,
    ) -> None:
        self._grid = grid
        self._strategy = strategy
        self._rounds = rounds
        self._weighted_by = weighted_by
        self._private = {MessageType.TRAIN}
        if private_evaluation:
            self._private.add(MessageType.EVALUATE)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """Run a private round for training or evaluation, and pass on all else."""
        messages = list(messages)
        kinds = set(map(kind, messages))
        if kinds.isdisjoint(self._private):
            return (
                self._grid.send_and_receive(messages, timeout=timeout) if kinds else []
            )
        if len(kinds) > 1:
            raise ValueError("the messages of a private round are all of one type")
        return self._rounds.run(self._grid, messages, self._weighted_by, timeout)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        """Pass on messages that are not for a private round."""
        messages = list(messages)
        if not self._private.isdisjoint(map(kind, messages)):
            raise ValueError(
                "a private round needs send_and_receive, not push_messages"
            )
        return self._grid.push_messages(messages)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return self._grid.pull_messages(message_ids)

    def get_node_ids(self) -> Iterable[int]:
        """Return the connected nodes, and see that the strategy samples enough of them."""
        nodes = list(self._grid.get_node_ids())
        _suitability.sample_enough(self._strategy, self._rounds.min_nodes, len(nodes))
        return nodes

    def get_nodes(self) -> Any:
        return self._grid.get_nodes()

    def create_message(self, *args: Any, **kwargs: Any) -> Message:
        return self._grid.create_message(*args, **kwargs)

    def set_run(self, run: Any) -> None:
        self._grid.set_run(run)

    @property
    def run(self) -> Any:
        return self._grid.run
