"""For strategies of the legacy API."""

from typing import Any, cast

from flwr.app import Context
from flwr.server import LegacyContext
from flwr.server.workflow.constant import MAIN_CONFIGS_RECORD, MAIN_PARAMS_RECORD, Key
from flwr.server.workflow.default_workflows import (
    default_evaluate_workflow,
    default_fit_workflow,
)
from flwr.serverapp import Grid

from . import _suitability
from ._grid import PrivateGrid
from ._rounds import Rounds


class RingsumWorkflow:
    """For `DefaultWorkflow(fit_workflow=RingsumWorkflow())`. Its nodes need `ringsum_mod`.

    It takes the place of `SecAggPlusWorkflow`, and the arguments of `RingsumStrategy`. With
    `private_evaluation` it does the round's federated evaluation too.
    """

    def __init__(
        self,
        *,
        max_weight: int = 100_000,
        max_metrics: int = 64,
        timeout: float | None = None,
        private_evaluation: bool = True,
        **options: Any,
    ) -> None:
        self._max_weight = max_weight
        self._private_evaluation = private_evaluation
        self._rounds = Rounds(
            timeout, max_metrics, {**options, "max_weight": max_weight}
        )

    def __call__(self, grid: Grid, context: Context) -> None:
        """Run one round. After the last, raise `RoundError` if none had a result."""
        if not isinstance(context, LegacyContext):
            raise TypeError(
                f"RingsumWorkflow needs a LegacyContext, not {type(context)}"
            )
        if isinstance(context.strategy, _Evaluated):
            context.strategy = context.strategy.strategy
        _suitability.check(context.strategy, self._max_weight)
        private = PrivateGrid(
            grid,
            context.strategy,
            self._rounds,
            "num_examples",
            self._private_evaluation,
        )
        current = context.state.config_records[MAIN_CONFIGS_RECORD][Key.CURRENT_ROUND]
        if current == 1:
            self._rounds.begin_run()
            _suitability.note_metrics(context.strategy)
        if not context.state.array_records[MAIN_PARAMS_RECORD]:
            raise ValueError(
                "there is no model to train; give the strategy initial_parameters"
            )
        connected = context.client_manager.num_available()
        _suitability.sample_enough(context.strategy, self._rounds.min_nodes, connected)
        goes_on = False
        try:
            default_fit_workflow(private, context)
            if self._private_evaluation:
                default_evaluate_workflow(private, context)
                context.strategy = cast(Any, _Evaluated(context))
            goes_on = current != context.config.num_rounds
        finally:
            if not goes_on:
                self._rounds.close(grid)
        if not goes_on:
            self._rounds.check_run()


class _Evaluated:
    """Stands in for the strategy until `DefaultWorkflow` would evaluate again, in clear."""

    def __init__(self, context: LegacyContext) -> None:
        self.strategy = context.strategy
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self.strategy, name)

    def configure_evaluate(self, *args: Any, **kwargs: Any) -> list[Any]:
        self._context.strategy = self.strategy
        return []
