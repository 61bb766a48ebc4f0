"""The server's side: messages for training or evaluation, run as a private round."""

import hashlib
import json
import logging
import threading
import time
from collections import Counter
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flwr.app import Array, Error, Message, MessageType, RecordDict
from flwr.serverapp import Grid

from .. import _arrays, _native, _options
from . import _records

logger = logging.getLogger("flwr")

#: The options that Flower cannot carry, and why.
_REFUSED = {
    "output_client": "a strategy needs the mean on the server",
    "sum": "a strategy needs the mean",
    "public_weights": "weights come from the nodes' replies",
    "standing": "Flower samples the nodes anew for each round",
    "trustees": "Flower has no way to trustees",
    "dp_clip": "noise comes from trustees, and Flower has no way to them",
    "dp_noise": "noise comes from trustees, and Flower has no way to them",
    "metrics": "every number in a reply is averaged, up to max_metrics",
    "config": "Flower's own messages carry the settings",
    "model": "Flower's own messages carry the model",
    "send_as": "Flower's own messages carry the model",
    "number": "rounds are numbered by the clock",
    "deadline": "each exchange lasts at most `timeout`",
} | dict.fromkeys(["clients", "sample", "only"], "the strategy samples the nodes")
#: The options about arrays, which a round of evaluation has none of.
_OF_ARRAYS = ("deltas", "clip", "error", "compress", "like")
#: The longest wait for nodes to say that they have erased the last round.
_ERASE_SECONDS = 30.0
#: The options of `FedAvg` that set the fewest nodes for each type of message.
_SAMPLE_OPTIONS = {
    MessageType.TRAIN: "min_train_nodes (min_fit_clients in the legacy API)",
    MessageType.EVALUATE: "min_evaluate_nodes (min_evaluate_clients in the legacy API)",
}

_MOD_DOUBT = "; check that ringsum_mod is the first mod of its ClientApp"
_NO_RERUN = (
    "Its sum may have been open to the server, and a second sum of the same updates less one "
    "would give that one away. If nodes never train the same update twice, set "
    "training_is_random=True to go on after such a round"
)

_numbering = threading.Lock()
_last_number = 0


def _next_number() -> int:
    """Nodes refuse a number that does not rise, and a run may have several strategies."""
    global _last_number
    with _numbering:
        _last_number = max(_last_number + 1, time.time_ns() // 1_000_000)
        return _last_number


@dataclass
class _ClearReplies:
    """What the nodes of a round have said in clear."""

    #: The outline that most replies have.
    outline: str = ""
    #: Why each lost node was lost.
    errors: dict[int, str] = field(default_factory=dict)
    #: For each node, the arrays whose floats are wider than the round's, with their types.
    wider: dict[int, dict[str, str]] = field(default_factory=dict)

    def take(self, node: int, note: Mapping[str, str]) -> None:
        """Take a node's note, or raise `ValueError` if the node cannot be counted."""
        # A metric that only this node has would show in the sum by itself.
        if (outline := note.get("outline", "")) not in ("", self.outline):
            raise ValueError(f"its reply has {outline}, and most have {self.outline}")
        if (count := note.get("numbers", "")).isdecimal():
            self.errors[node] = f"its reply has {count} metrics; raise max_metrics"
        if "wider" in note:
            wider = json.loads(note["wider"])
            if not isinstance(wider, dict) or not all(
                dtype in ("f32", "f64") for dtype in wider.values()
            ):
                raise ValueError("its note on the types of its arrays cannot be read")
            self.wider[node] = wider


class Rounds:
    """The private rounds of one strategy."""

    def __init__(
        self, timeout: float | None, max_metrics: int, options: Mapping[str, Any]
    ) -> None:
        for name in options:
            if reason := _REFUSED.get("deadline" if "deadline" in name else name):
                raise ValueError(f"{name} cannot be used with Flower: {reason}")
        if options.get("policy") == "trustee":
            raise ValueError(f"that policy cannot be used: {_REFUSED['trustees']}")
        self._timeout = timeout
        self._slots = [str(slot) for slot in range(max_metrics)]
        self._options = {"keep_types": True, "no_clip_counts": True, **options}
        self._like = self._options.pop("like", None)
        if self._like is not None and options.get("deltas"):
            raise ValueError(
                "deltas are from the arrays that nodes are sent; leave out like"
            )
        self._training_is_random = self._options.pop("training_is_random", False)
        request = self._request(_records.NO_ARRAYS, self._options)
        #: The fewest nodes of a round.
        self.min_nodes = _native.min_roster(request)
        #: Each array's type when it was first seen.
        self._types: dict[str, np.dtype[Any]] = {}
        #: The nodes that may still hold a round: its number, and a message to them.
        self._holding: dict[int, tuple[int, Message]] = {}
        self._silent: set[int] = set()
        #: The roster that has evaluated each model.
        self._evaluated: dict[bytes, set[int]] = {}
        #: The types of message that have had a result in this run, and each type's last failure.
        self._succeeded: set[str] = set()
        self._failed: dict[str, str] = {}

    def begin_run(self) -> None:
        """Forget how the rounds of an earlier run went."""
        self._succeeded.clear()
        self._failed.clear()

    def check_run(self) -> None:
        """Raise if no round has trained, or in a run without training, if none has evaluated."""
        trains = MessageType.TRAIN in self._succeeded | self._failed.keys()
        purpose = MessageType.TRAIN if trains else MessageType.EVALUATE
        if purpose in self._failed and purpose not in self._succeeded:
            raise _native.RoundError(
                f"no round has {purpose.removesuffix('e')}ed; in the last, {self._failed[purpose]}"
            )

    def _request(self, arrays: _records.Arrays, options: Mapping[str, Any]) -> str:
        layout = _arrays.layout(arrays, "the model")
        return _options.encode({**options, "layout": layout, "metrics": self._slots})

    def run(
        self,
        grid: Grid,
        messages: list[Message],
        weighted_by: str,
        timeout: float | None,
    ) -> list[Message]:
        """Return the replies that the nodes would give if each had the mean and an equal weight."""
        asks = {message.metadata.dst_node_id: message for message in messages}
        if len(asks) < len(messages):
            raise ValueError("a private round has one message for each node")
        purpose = kind(messages[0])
        trains = purpose == MessageType.TRAIN
        options = self._options
        invited = asks
        relay = None
        subject = b""
        clear = _ClearReplies()
        try:
            if len(asks) < self.min_nodes:
                raise _native.RoundError(
                    f"a private round needs {self.min_nodes} nodes, and the strategy sampled "
                    f"{len(asks)}; connect more, or raise its {_SAMPLE_OPTIONS[purpose]}"
                )
            if not trains:
                subject = _subject(messages[0])
                invited, options = self._for_evaluation(
                    asks, self._evaluated.get(subject)
                )
            relay, note = self._open(invited, options, weighted_by)
            clear = self._exchange_all(grid, relay, invited, note, timeout)
            roster = relay.roster()
            if roster and not trains:
                self._evaluated[subject] = set(roster)
            wider = [clear.wider.get(node, {}).items() for node in roster]
            tensors, text = relay.result(list(set().union(*wider)))
        except _native.RoundError as error:
            if trains and relay and relay.roster() and not self._training_is_random:
                raise _native.RoundError(f"{error}. {_NO_RERUN}") from None
            logger.warning("Ringsum: %s", error)
            self._failed[purpose] = str(error)
            for why, count in Counter(clear.errors.values()).most_common(1):
                self._failed[purpose] += f". {count} of its nodes were lost so: {why}"
            return [_failure(ask, str(error)) for ask in messages]

        self._succeeded.add(purpose)
        report = json.loads(text)
        for warning in report["warnings"]:
            logger.warning("Ringsum: %s", _records.name_metrics(warning, clear.outline))
        mean = _arrays.unpack(tensors, _arrays.Form(dict))
        arrays = {name: Array(array) for name, array in mean.items()}
        numbers = [report["metrics"][slot] for slot in self._slots]
        share, extra = divmod(report["total_weight"], len(roster))
        replies = []
        for index, node in enumerate(roster):
            weight = share + (index < extra)
            content = _records.put_together(clear.outline, arrays, weight, numbers)
            replies.append(Message(content, reply_to=asks.pop(node)))
        return replies + [
            _failure(ask, clear.errors.get(node, "it was not in the round"))
            for node, ask in asks.items()
        ]

    def _for_evaluation(
        self, asks: dict[int, Message], earlier: set[int] | None
    ) -> tuple[dict[int, Message], dict[str, Any]]:
        """Return whom to ask, and the options. A model is only ever evaluated by one roster."""
        options = {k: v for k, v in self._options.items() if k not in _OF_ARRAYS}
        if earlier is None:
            return asks, options
        if not earlier <= asks.keys():
            raise _native.RoundError(
                "other nodes have evaluated this model, and a second mean would tell "
                "about those that differ"
            )
        return {node: asks[node] for node in earlier}, options | {
            "min_roster": len(earlier)
        }

    def _open(
        self, asks: Mapping[int, Message], options: dict[str, Any], weighted_by: str
    ) -> tuple[_native.Relay, dict[str, str]]:
        first = next(iter(asks.values()))
        has_arrays = kind(first) == MessageType.TRAIN
        if not has_arrays:
            arrays = _records.NO_ARRAYS
        elif self._like is not None:
            arrays = _records.arrays_in(RecordDict({"like": self._like}), "like")
        else:
            arrays = _records.arrays_in(first.content, "a message for training")
            self._types = {name: a.dtype for name, a in arrays.items()} | self._types
            arrays = _records.with_integers(arrays, self._types)
        model = _arrays.pack(arrays, "the model") if options.get("deltas") else None
        request = self._request(arrays, options)
        relay = _native.Relay(request, _next_number(), list(asks), model)
        averages = "arrays" if has_arrays else "numbers"
        return relay, {"averages": averages, "weighted-by": weighted_by}

    def _exchange_all(
        self,
        grid: Grid,
        relay: _native.Relay,
        asks: Mapping[int, Message],
        note: dict[str, str],
        timeout: float | None,
    ) -> _ClearReplies:
        """Run a round to its end."""
        clear = _ClearReplies()
        # Nodes of the last round erase it when they join this one, or else are told to.
        erase_messages = self._erase_messages(
            self._holding.keys() - asks.keys() - self._silent
        )
        self._holding |= {node: (relay.number, ask) for node, ask in asks.items()}
        while pending := set(relay.pending()):
            is_upload = relay.phase == "upload"
            # With the mod, nothing of the app's own runs before the upload.
            doubt = _MOD_DOUBT if relay.phase == "join" else ""
            messages = list(erase_messages)
            erase_messages.clear()
            for node in sorted(pending):
                content = asks[node].content if is_upload else RecordDict()
                content = _records.enclose(content, relay.parcel(node), note)
                messages.append(_like(asks[node], content))
            replies = grid.send_and_receive(messages, timeout=self._timeout or timeout)
            answers = {}
            for node, reply in _by_node(replies, messages, asks).items():
                if node not in pending:
                    continue
                elif reply.has_error():
                    clear.errors[node] = f"Flower reports: {reply.error.reason}{doubt}"
                elif _records.PARCEL not in reply.content:
                    clear.errors[node] = "its ClientApp has no ringsum_mod"
                else:
                    answers[node] = _records.disclose(reply.content)
            self._silent = (self._silent | pending) - answers.keys()
            if is_upload:
                outlines = Counter(a.note.get("outline", "") for a in answers.values())
                del outlines[""]
                clear.outline = max(outlines, key=outlines.__getitem__, default="")
            for node, answer in answers.items():
                try:
                    clear.take(node, answer.note)
                    relay.take(node, answer.parcel)
                except ValueError as error:
                    clear.errors[node] = str(error)
            relay.advance()
        clear.errors = relay.losses() | clear.errors
        for node in self._silent & asks.keys():
            clear.errors.setdefault(node, "it did not answer in time")
        for node, why in clear.errors.items():
            logger.warning("Ringsum: node %d was lost: %s", node, why)
        return clear

    def _erase_messages(self, nodes: Iterable[int]) -> list[Message]:
        return [
            _like(ask, _records.enclose(RecordDict(), _native.erase_parcel(number), {}))
            for number, ask in map(self._holding.pop, nodes)
        ]

    def close(self, grid: Grid) -> None:
        """Have the nodes erase the last round, which no later one will do."""
        if erase_messages := self._erase_messages(
            self._holding.keys() & grid.get_node_ids()
        ):
            timeout = min(self._timeout or _ERASE_SECONDS, _ERASE_SECONDS)
            list(grid.send_and_receive(erase_messages, timeout=timeout))


def kind(message: Message) -> str:
    """Return a message's type, without its action."""
    return message.metadata.message_type.partition(".")[0]


def _by_node(
    replies: Iterable[Message], sent: list[Message], nodes: Container[int]
) -> dict[int, Message]:
    """Return each reply by the node that it is from, or about."""
    targets = {m.metadata.message_id: m.metadata.dst_node_id for m in sent}
    found = {}
    for reply in replies:
        node = reply.metadata.src_node_id
        if reply.has_error() and node not in nodes:
            # The SuperLink answers for a node that it has given up on.
            node = targets.get(reply.metadata.reply_to_message_id, node)
        found[node] = reply
    return found


def _subject(message: Message) -> bytes:
    """Return a digest of what a message asks to evaluate."""
    digest = hashlib.sha256(message.metadata.message_type.encode())
    for record in message.content.array_records.values():
        for array in record.values():
            digest.update(array.data)
    return digest.digest()


def _like(ask: Message, content: RecordDict) -> Message:
    to = ask.metadata
    return Message(
        content, to.dst_node_id, to.message_type, ttl=to.ttl, group_id=to.group_id
    )


def _failure(ask: Message, reason: str) -> Message:
    return Message(Error(0, reason), reply_to=ask)
