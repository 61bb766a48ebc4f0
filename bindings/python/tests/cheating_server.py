"""A Flower server that cheats, at random from a seed, and the nodes that it cheats."""

import hashlib
import json
import random
import struct
import traceback
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from flwr.app import (
    Array,
    ArrayRecord,
    Context,
    Message,
    MetricRecord,
    RecordDict,
)
from flwr.clientapp import ClientApp
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.supercore.task_identity import TaskIdentity
from ringsum import RoundError, _arrays, _native
from ringsum.flower import _records

NODES = [11, 12, 13, 14]
NOTE = {"averages": "arrays", "weighted-by": "num-examples"}
#: What a failing app says. It stands for the node's data.
SECRET = "patient no. 4711"

# The codes of docs/formats/wire.md.
PUT, LEAVE, TASK, DATA, ENDED = 3, 4, 130, 131, 132
ANNOUNCEMENT, CLAUSES, UPLOAD = 1, 10, 18
#: The bytes before a frame's records.
HEADER = 17


def frames_of(parcel):
    frames, rest = [], parcel[1:]
    while rest:
        end = 2 + int.from_bytes(rest[:2], "little")
        frames.append(rest[2:end])
        rest = rest[end:]
    return frames


def parcel_of(frames):
    return b"\x01" + b"".join(struct.pack("<H", len(each)) + each for each in frames)


def document(frames, doc):
    """Return the frames of a parcel that carry this document."""
    return [frame for frame in frames if (frame[1], frame[10]) == (DATA, doc)]


def reannounced(parcel, announcement):
    """Return a parcel with these frames in place of its announcement and clauses."""
    frames = frames_of(parcel)
    own = document(frames, ANNOUNCEMENT) + document(frames, CLAUSES)
    return parcel_of(announcement + [frame for frame in frames if frame not in own])


def announcement_in(parcel):
    frames = frames_of(parcel)
    return document(frames, ANNOUNCEMENT) + document(frames, CLAUSES)


def with_noise_clause(parcel):
    """Return a parcel's announcement with a clause of noise, to which it commits."""
    announcement, clauses = announcement_in(parcel)
    count = int.from_bytes(clauses[HEADER - 2 : HEADER], "little") + 1
    body = clauses[HEADER:] + struct.pack("<BBQQ", 4, 16, 1000, 2000)
    # Their hash follows the version and the round's number, and their count comes last.
    before, after = announcement[: HEADER + 9], announcement[HEADER + 41 : -4]
    return [
        before + hashlib.sha3_256(body).digest() + after + struct.pack("<I", count),
        clauses[: HEADER - 2] + struct.pack("<H", count) + body,
    ]


def noisy_trustee_round():
    """Return the announcement of a true trustee round with noise, whose number is 1."""
    vector = Path(__file__).parents[3] / "tests/vectors/trustee-noise.txt"
    lines = vector.read_text().splitlines()
    frames = [bytes.fromhex(line[2:]) for line in lines if line.startswith("< 0183")]
    return document(frames, ANNOUNCEMENT)[:1] + document(frames, CLAUSES)[:1]


@dataclass
class Answer:
    """What came of one message to a node."""

    node: int
    #: The updates that the app made for it. Only the test sees them.
    updates: list
    #: All that the server gets: the reply's bytes, or an exception with its causes.
    wire: bytes
    parcel: bytes | None = None
    note: dict | None = None

    def upload(self):
        """Return the frames of ciphertext."""
        frames = frames_of(self.parcel or b"")
        return [frame for frame in frames if (frame[1], frame[12]) == (PUT, UPLOAD)]

    def outward(self):
        """Return all that the server sees, but for keys and ciphertexts."""
        if self.parcel is None:
            return self.node, self.wire
        frames = [(frame[:HEADER], len(frame)) for frame in frames_of(self.parcel)]
        return self.node, frames, self.note


class Fleet:
    """Nodes whose training is a function of the model and of one private example each."""

    def __init__(self, mod, examples):
        TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = 1, 1, 1
        self.examples = dict(zip(NODES, examples, strict=True))
        self.app = ClientApp(mods=[mod])
        self.app.train()(self._train)
        self.calls = 0
        self.answers = []

    def _train(self, message, context):
        self.calls += 1
        x = self.examples[context.node_id]
        model = {name: a.numpy() for name, a in message.content["arrays"].items()}
        # So a server that chooses the model can make some examples fail.
        if x * model["w"][0] > 100:
            raise RuntimeError(SECRET)
        if x * model["b"][0] > 100:
            raise SystemExit(SECRET)
        update = {
            name: np.sin(
                x * (array.astype("f4") + np.arange(1, array.size + 1))
            ).astype("f4")
            for name, array in model.items()
        }
        self._updates.append(update)
        content = {
            "arrays": ArrayRecord({name: Array(a) for name, a in update.items()}),
            "metrics": MetricRecord({"num-examples": 1, "loss": x}),
        }
        return Message(RecordDict(content), reply_to=message)

    def ask(self, run, node, parcel, model, note=NOTE):
        content = RecordDict(
            {"arrays": ArrayRecord({name: Array(a) for name, a in model.items()})}
        )
        if parcel is not None:
            content = _records.enclose(content, parcel, note)
        message = message_from_proto(message_to_proto(Message(content, node, "train")))
        self._updates = []
        try:
            reply = self.app(message, Context(run, node, {}, RecordDict(), {}))
        except (Exception, SystemExit) as error:  # noqa: BLE001 - Flower passes it on
            text = "".join(traceback.format_exception(error))
            answer = Answer(node, self._updates, text.encode())
        else:
            wire = message_to_proto(reply).content.SerializeToString()
            answer = Answer(node, self._updates, wire)
            if _records.PARCEL in reply.content:
                disclosed = _records.disclose(reply.content)
                answer.parcel, answer.note = disclosed.parcel, disclosed.note
        self.answers.append(answer)
        return answer


def model_of(w, b=0.0):
    return {"w": np.full(40, w, "f4"), "b": np.full(9, b, "f4")}


class CheatingServer:
    """It runs true rounds, and between their messages does whatever else comes to its mind."""

    def __init__(self, fleet, seed):
        self.fleet = fleet
        self.rng = random.Random(seed)
        self.run = 1
        self.number = 1
        #: The parcels so far, by node.
        self.sent = {node: [] for node in NODES}
        #: For each round that gave one, the mean and the answers that hold its uploads.
        self.results = []

    def open(self, model, seed):
        """Open a round whose terms, types and order of tensors follow from a seed."""
        rng = random.Random(seed)
        names = rng.sample(list(model), len(model))
        dtype = rng.choice(["f4", "f8"])
        model = {name: model[name].astype(dtype) for name in names}
        options = {
            "layout": _arrays.layout(model, "the model"),
            "metrics": ["0"],
            "clip": rng.choice([2, 8, 50]),
            "bits": rng.choice([18, 22]),
            "policy": rng.choice(["strict", "resilient"]),
            "deltas": rng.random() < 0.3 and all(a.max() < 1 for a in model.values()),
        }
        base = _arrays.pack(model, "the model") if options["deltas"] else None
        nodes = rng.sample(NODES, rng.choice([3, 4, 4]))
        return _native.Relay(json.dumps(options), self.number, nodes, base), model

    def play(self, relay, model, models, announcement=None):
        """Run a round until it ends or is given up. Tricks send one of the other `models`."""
        uploads = {}
        while (pending := relay.pending()) and self.rng.random() > 0.04:
            parcels = {node: relay.parcel(node) for node in pending}
            for node in self.rng.sample(pending, len(pending)):
                parcel = parcels[node]
                if announcement:
                    parcel = reannounced(parcel, announcement)
                answers = self._trick(node, parcel, models)
                answers.append(self.fleet.ask(self.run, node, parcel, model))
                self.sent[node].append(parcel)
                answers += self._trick(node, parcel, models)
                self._pass_on(relay, node, answers, uploads)
            relay.advance()
        if not relay.pending() and not announcement:
            try:
                mean = _arrays.unpack(relay.result([])[0])
            except RoundError:
                return
            self.results.append((mean, [uploads[node] for node in relay.roster()]))

    def _pass_on(self, relay, node, answers, uploads):
        """Give the round a node's first answer that belongs to it."""
        for answer in answers:
            frames = frames_of(answer.parcel or b"")
            if frames and frames[0][2:10] == struct.pack("<Q", relay.number):
                relay.take(node, answer.parcel)
                if answer.upload():
                    uploads.setdefault(node, answer)
                return

    def _trick(self, node, parcel, models):
        """Perhaps send a node something that it should not get. Return any answer that counts."""
        rng = self.rng
        if rng.random() > 0.15:
            return []
        model, frames = rng.choice(models), frames_of(parcel)
        earlier = rng.choice(self.sent[node] or [parcel])
        ending = struct.pack("<BBQB", 1, ENDED, self.number, rng.randint(1, 8))
        tasks = [frame for frame in frames if frame[1] == TASK]
        trick = rng.choice(
            [
                parcel,
                parcel,
                earlier,
                None,
                parcel_of([ending]),
                parcel_of(frames + [ending]),
                parcel_of(frames + frames_of(earlier)),
                parcel_of(frames + tasks),
                parcel_of(frames + [task + b"\0" for task in tasks]),
                parcel_of(rng.sample(frames, len(frames))),
                parcel[: rng.randrange(len(parcel))],
            ]
        )
        note = rng.choice([NOTE, NOTE, NOTE, {}, NOTE | {"weighted-by": "loss"}])
        answer = self.fleet.ask(self.run, node, trick, model, note)
        return [answer] if trick is parcel else []
