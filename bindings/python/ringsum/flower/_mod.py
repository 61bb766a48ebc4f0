"""The node's side: a mod that lets an app's reply leave only inside a private sum."""

import copy
import json
import logging
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Context, Message, MessageType, RecordDict

from .. import _arrays, _native, _options
from . import _records

logger = logging.getLogger("flwr")
_App = Callable[[Message, Context], Message]
#: The bytes of each float that has a wider one.
_NARROW_FLOATS = {"f16": 2, "bf16": 2, "f32": 4}
#: The note of a reply without an upload. Such a node has no say in the outline.
_NO_NOTE = {"outline": ""}


class _TooManyMetrics(ValueError):
    def __init__(self, count: int) -> None:
        super().__init__(
            f"the reply has {count} metrics; raise max_metrics on the server"
        )
        self.count = count


class RingsumMod:
    """A mod for a `ClientApp`. List it before any other mod.

    Args:
        state_dir: Where a round's secrets are kept until it ends. The default is the node's
            setting `ringsum-state`, or else `ringsum` in Flower's home.
        private_evaluation: Whether to refuse evaluation in clear, as training always is.
        private_parameters: Whether to refuse the legacy API's `get_parameters`.
        no_repeats: Whether to leave a round for which the app returns arrays that this node has
            sent before. If not, that gives a warning.
        **floors: What a round must promise, as for `ringsum.Client`.
    """

    def __init__(
        self,
        state_dir: str | os.PathLike[str] | None = None,
        *,
        private_evaluation: bool = True,
        private_parameters: bool = True,
        no_repeats: bool = False,
        **floors: Any,
    ) -> None:
        self._state_dir = state_dir
        self._no_repeats = no_repeats
        way_out = "use RingsumStrategy or RingsumWorkflow on the server"
        #: The messages that are not answered in clear, and what to do about that.
        self._guarded = {MessageType.TRAIN: way_out}
        if private_evaluation:
            self._guarded[MessageType.EVALUATE] = way_out
        if private_parameters:
            self._guarded["get_parameters"] = "give the strategy initial_parameters"
        # They are kept as text, since Flower's simulation engine pickles the mod.
        self._floors = _options.encode(floors)
        _native.Floors(self._floors)

    def __call__(self, message: Message, context: Context, call_next: _App) -> Message:
        """Answer one exchange of a round, or pass on a message that is none of ours."""
        if not message.has_content() or _records.PARCEL not in message.content:
            kind = message.metadata.message_type.partition(".")[0]
            if kind in self._guarded:
                raise PermissionError(
                    f"this node does not answer {kind} in clear; {self._guarded[kind]}"
                )
            return call_next(message, context)

        asked = _records.disclose(message.content)
        exchange = _native.Exchange(
            self._directory(context),
            context.run_id,
            context.node_id,
            asked.parcel,
            _native.Floors(self._floors),
            self._no_repeats,
        )
        note = _NO_NOTE
        try:
            if exchange.play():
                own = copy.copy(message)
                own.content = RecordDict(dict(asked.content))
                note = _answer(exchange, asked, lambda: call_next(own, context))
        finally:
            parcel, left = exchange.finish()
        if left:
            logger.warning("Ringsum: this node left the round: %s", left)
        return Message(_records.enclose(RecordDict(), parcel, note), reply_to=message)

    def _directory(self, context: Context) -> Path:
        """`Context.state` is saved only after the reply has left, which is too late."""
        home = Path(os.environ.get("FLWR_HOME") or "~/.flwr")
        default = str(context.node_config.get("ringsum-state", home / "ringsum"))
        return Path(self._state_dir or default).expanduser()


def _answer(
    exchange: _native.Exchange, asked: _records.Disclosed, app: Callable[[], Message]
) -> dict[str, str]:
    """Run the app, and upload its reply or leave the round. Return what is said in clear."""
    note = _NO_NOTE
    try:
        return _upload(exchange, asked, app())
    except (Exception, SystemExit) as error:
        # Its words may hold the node's data, so they stay on the node.
        logger.exception("Ringsum: this node has no update for the round")
        if isinstance(error, _TooManyMetrics):
            # The outline of a reply that fits tells as much.
            note = _NO_NOTE | {"numbers": str(error.count)}
    # Outside the handler, or an error here would carry those words with it.
    exchange.withdraw()
    return note


def _upload(
    exchange: _native.Exchange, asked: _records.Disclosed, reply: Message
) -> dict[str, str]:
    if reply.has_error():
        raise RuntimeError(f"the app failed: {reply.error.reason}")
    has_arrays = asked.note["averages"] == "arrays"
    parts = _records.take_apart(reply.content, asked.note["weighted-by"], has_arrays)
    schema = json.loads(exchange.schema())
    if len(parts.numbers) > len(schema["metrics"]):
        raise _TooManyMetrics(len(parts.numbers))
    metrics = dict.fromkeys(schema["metrics"], 0.0)
    metrics.update(zip(schema["metrics"], parts.numbers, strict=False))
    dtypes = {tensor["name"]: tensor["dtype"] for tensor in schema["layout"]["tensors"]}
    arrays = _with_counters(parts.arrays, asked.content, dtypes)
    try:
        warnings = exchange.upload(
            _arrays.pack(arrays, "the reply"), parts.weight, metrics
        )
    except ValueError as error:
        raise ValueError(_records.name_metrics(str(error), parts.outline)) from None
    if parts.withheld:
        withheld = ", ".join(parts.withheld)
        warnings.append(f"{withheld} cannot be averaged, and stays on this node")
    for warning in warnings:
        logger.warning("Ringsum: %s", _records.name_metrics(warning, parts.outline))
    if not exchange.has_uploaded():
        return _NO_NOTE
    note = {"outline": parts.outline}
    # In clear a mean has the replies' types. In the model's it could round every change away.
    wider = {
        name: f"f{8 * array.itemsize}"
        for name, array in arrays.items()
        if array.itemsize > _NARROW_FLOATS.get(dtypes.get(name, ""), array.itemsize)
    }
    if wider:
        note["wider"] = json.dumps(wider)
    return note


def _with_counters(
    arrays: _records.Arrays, asked: RecordDict, dtypes: Mapping[str, str]
) -> _records.Arrays:
    """A strategy's arithmetic turns counters into floats, and an app may hand them back so."""
    integers = {name for name, dtype in dtypes.items() if "f" not in dtype}
    counters = {
        name: np.dtype(np.int64)
        for record in asked.array_records.values()
        for name in integers & record.keys() & arrays.keys()
        if record[name].numpy().dtype.kind == "f"
        and np.all(abs(arrays[name]) < 2.0**63)
    }
    return _records.with_integers(arrays, counters)


#: The mod with the default settings.
ringsum_mod = RingsumMod()
