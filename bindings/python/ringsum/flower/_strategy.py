"""For strategies of the Message API."""

import logging
from collections.abc import Iterable
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from . import _suitability
from ._grid import PrivateGrid
from ._rounds import Rounds

#: How long an exchange may last outside `start`, whose own default it is.
_TIMEOUT = 3600.0


class RingsumStrategy(Strategy):
    """Runs a strategy on private means. It goes outermost, and its nodes need `ringsum_mod`.

    The strategy gets one reply for each node that was counted, with the mean of the arrays, the
    mean of each metric, and an equal share of the total weight.

    Args:
        strategy: A strategy that averages, such as `FedAvg` or `FedAdam`.
        max_weight: The most examples that a node may have.
        max_metrics: The most numbers that a reply may have.
        timeout: The seconds to wait for nodes in each exchange, in place of `start`'s.
        private_evaluation: Whether evaluation is a private round too.
        **options: `like`, `training_is_random`, and those of `ringsum.Operator.open`.
    """

    def __init__(
        self,
        strategy: Strategy,
        *,
        max_weight: int = 100_000,
        max_metrics: int = 64,
        timeout: float | None = None,
        private_evaluation: bool = True,
        **options: Any,
    ) -> None:
        if not isinstance(strategy, Strategy):
            raise TypeError(
                "RingsumStrategy wraps a strategy from flwr.serverapp.strategy; "
                "for one from flwr.server.strategy, use RingsumWorkflow"
            )
        _suitability.check(strategy, max_weight)
        _suitability.note_metrics(strategy)
        self.strategy = strategy
        self._rounds = Rounds(
            timeout, max_metrics, {**options, "max_weight": max_weight}
        )
        self._private_evaluation = private_evaluation
        self._configured: tuple[Grid, list[Message]] | None = None

    def _private(self, grid: Grid) -> PrivateGrid:
        innermost = _suitability.layers(self.strategy)[-1]
        weighted_by = getattr(innermost, "weighted_by_key", "num-examples")
        return PrivateGrid(
            grid, self.strategy, self._rounds, weighted_by, self._private_evaluation
        )

    def start(self, grid: Grid, *args: Any, **kwargs: Any) -> Result:
        """Run the strategy's own `start`, with its arguments.

        Raises `RoundError` if no round had a result.
        """
        self._rounds.begin_run()
        try:
            result = self.strategy.start(self._private(grid), *args, **kwargs)
        finally:
            self.close(grid)
        self._rounds.check_run()
        return result

    def close(self, grid: Grid) -> None:
        """Have the nodes erase the last round. Only a loop of your own needs to call it."""
        self._rounds.close(grid)

    def summary(self) -> None:
        """Log the strategy's settings."""
        logging.getLogger("flwr").info(
            "\t├──> Replies are averaged in private, by Ringsum"
        )
        self.strategy.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Return no messages: `aggregate_train` runs the whole round."""
        _suitability.check_outermost(self)
        private = self._private(grid)
        messages = self.strategy.configure_train(server_round, arrays, config, private)
        self._configured = grid, list(messages)
        return []

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Run the round that was configured, and give the strategy its means."""
        return self.strategy.aggregate_train(server_round, self._replies())

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Return no messages: `aggregate_evaluate` runs the whole round."""
        private = self._private(grid)
        messages = self.strategy.configure_evaluate(
            server_round, arrays, config, private
        )
        self._configured = grid, list(messages)
        return []

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Run the round that was configured, and give the strategy its means."""
        return self.strategy.aggregate_evaluate(server_round, self._replies())

    def _replies(self) -> Iterable[Message]:
        if self._configured is None:
            raise RuntimeError("a round is configured first, and aggregated once")
        grid, messages = self._configured
        self._configured = None
        return self._private(grid).send_and_receive(messages, timeout=_TIMEOUT)
