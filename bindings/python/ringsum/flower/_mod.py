"""The node's side: a mod that lets an app's reply leave only inside a private sum."""

import copy
import json
import logging
import os
from collections.abc import Callable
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


class RingsumMod:
    """A mod for a `ClientApp`. List it before any other mod.

    Args:
        state_dir: Where a round's secrets are kept until it ends. The default is the node's
            setting `ringsum-state`, or else `ringsum` in Flower's home.
        private_evaluation: Whether to refuse evaluation in clear, as training always is.
        private_parameters: Whether to refuse the legacy API's `get_parameters`.
        **floors: What a round must promise, as for `ringsum.Client`.
    """

    def __init__(
        self,
        state_dir: str | os.PathLike[str] | None = None,
        *,
        private_evaluation: bool = True,
        private_parameters: bool = True,
        **floors: Any,
    ) -> None:
        self._state_dir = state_dir
        way_out = "use RingsumStrategy or RingsumWorkflow on the server"
        #: The messages that are not answered in clear, and what to do about that.
        self._guarded = {MessageType.TRAIN: way_out}
        if private_evaluation:
            self._guarded[MessageType.EVALUATE] = way_out
        if private_parameters:
            self._guarded["get_parameters"] = "give the strategy initial_parameters"
        self._floors = _native.Floors(_options.encode(floors))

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
            self._state_file(context), asked.parcel, self._floors
        )
        note = None
        try:
            if exchange.play():
                try:
                    own = copy.copy(message)
                    own.content = RecordDict(dict(asked.content))
                    note = _upload(exchange, asked, call_next(own, context))
                except (Exception, SystemExit):
                    # Its words may hold the node's data, so they stay on the node.
                    logger.exception("Ringsum: this node has no update for the round")
                if note is None:
                    # Outside the handler, or an error here would carry those words with it.
                    exchange.withdraw()
        finally:
            parcel, left = exchange.finish()
        if left:
            logger.warning("Ringsum: this node left the round: %s", left)
        # A node that has left has no say in the outline.
        if left or note is None:
            note = {"outline": ""}
        return Message(_records.enclose(RecordDict(), parcel, note), reply_to=message)

    def _state_file(self, context: Context) -> Path:
        """`Context.state` is saved only after the reply has left, which is too late."""
        home = Path(os.environ.get("FLWR_HOME") or "~/.flwr")
        default = str(context.node_config.get("ringsum-state", home / "ringsum"))
        directory = Path(self._state_dir or default).expanduser()
        return directory / f"{context.run_id}-{context.node_id}.state"


def _upload(
    exchange: _native.Exchange, asked: _records.Disclosed, reply: Message
) -> dict[str, str]:
    """Encrypt an app's reply, and return the note that goes with it in clear."""
    if reply.has_error():
        raise RuntimeError(f"the app failed: {reply.error.reason}")
    has_arrays = asked.note["averages"] == "arrays"
    parts = _records.take_apart(reply.content, asked.note["weighted-by"], has_arrays)
    terms = json.loads(exchange.terms())
    if len(parts.numbers) > len(terms["metrics"]):
        raise ValueError(
            f"the reply has {len(parts.numbers)} metrics, and the round has room for "
            f"{len(terms['metrics'])}; raise max_metrics on the server"
        )
    # A strategy's arithmetic turns counters into floats, and an app may hand them back so.
    dtypes = {tensor["name"]: tensor["dtype"] for tensor in terms["layout"]["tensors"]}
    integers = {name for name, dtype in dtypes.items() if "f" not in dtype}
    counters = {
        name: np.dtype(np.int64)
        for record in asked.content.array_records.values()
        for name in integers & record.keys() & parts.arrays.keys()
        if record[name].numpy().dtype.kind == "f"
        and np.all(abs(parts.arrays[name]) < 2.0**63)
    }
    update = _arrays.pack(_records.with_integers(parts.arrays, counters), "the reply")
    metrics = dict.fromkeys(terms["metrics"], 0.0)
    metrics.update(zip(terms["metrics"], parts.numbers, strict=False))
    warnings = exchange.upload(update, parts.weight, metrics)
    if parts.withheld:
        withheld = ", ".join(parts.withheld)
        warnings.append(f"{withheld} cannot be averaged, and stays on this node")
    for warning in warnings:
        logger.warning("Ringsum: %s", warning)
    note = {"outline": parts.outline}
    # In clear a mean has the replies' types. In the model's it could round every change away.
    wider = {
        name: f"f{8 * array.itemsize}"
        for name, array in parts.arrays.items()
        if array.itemsize > _NARROW_FLOATS.get(dtypes.get(name, ""), array.itemsize)
    }
    if wider:
        note["wider"] = json.dumps(wider)
    return note


#: The mod with the default settings.
ringsum_mod = RingsumMod()
