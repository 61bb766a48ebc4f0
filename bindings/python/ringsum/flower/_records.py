"""What Flower's messages hold: parcels, and the parts of an app's reply.

A reply is taken apart into arrays, a weight and numbers, which are averaged in private, and an
outline, which travels in clear. The outline has the names of the records and of the numbers, and no
value. From it and the means, the server puts a reply together again.
"""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]

#: The records that Ringsum adds to a message.
PARCEL = "ringsum.parcel"
NOTE = "ringsum.note"
#: The arrays of a round that averages only numbers.
NO_ARRAYS: Arrays = {"": np.zeros(0, np.float32)}
#: The records in which the legacy API says whether the app succeeded.
_STATUS = ("fitres.status", "evaluateres.status")


def enclose(content: RecordDict, parcel: bytes, note: Mapping[str, str]) -> RecordDict:
    """Return `content` with a parcel and a note."""
    # Flower cuts arrays into chunks, so only they can be of any size.
    array = Array("uint8", (len(parcel),), "ringsum", parcel)
    enclosed = RecordDict(dict(content))
    enclosed[PARCEL] = ArrayRecord({"frames": array})
    enclosed[NOTE] = ConfigRecord(dict(note))
    return enclosed


@dataclass
class Disclosed:
    """What `enclose` was given."""

    content: RecordDict
    parcel: bytes
    note: dict[str, str]


def disclose(content: RecordDict) -> Disclosed:
    """Return what `enclose` was given."""
    own = {key: record for key, record in content.items() if key not in (PARCEL, NOTE)}
    note = {key: str(value) for key, value in content.config_records[NOTE].items()}
    return Disclosed(
        RecordDict(own), content.array_records[PARCEL]["frames"].data, note
    )


def arrays_in(content: RecordDict, what: str) -> Arrays:
    """Return the arrays of a message's one ArrayRecord."""
    if len(content.array_records) != 1:
        found = len(content.array_records)
        raise ValueError(f"{what} needs exactly one ArrayRecord, and has {found}")
    (record,) = content.array_records.values()
    return {name: array.numpy() for name, array in record.items()}


def with_integers(arrays: Arrays, types: Mapping[str, np.dtype[Any]]) -> Arrays:
    """Give back their types to arrays of integers that a strategy has turned into floats."""
    restored = dict(arrays)
    for name, array in arrays.items():
        if name in types and types[name].kind in "biu" and array.dtype.kind == "f":
            restored[name] = np.asarray(np.rint(array)).astype(types[name])
    return restored


@dataclass
class Parts:
    """An app's reply, taken apart."""

    outline: str
    arrays: Arrays
    weight: int
    numbers: list[float]
    #: What is neither an array nor a number, and so stays on the node.
    withheld: list[str]


def take_apart(content: RecordDict, weighted_by: str, has_arrays: bool) -> Parts:
    """Take a reply apart."""
    outline: list[tuple[str, str, list[tuple[str, str | int]]]] = []
    weights, numbers, withheld = [], [], []
    for name, record in sorted(content.items()):
        if isinstance(record, ArrayRecord):
            if has_arrays:
                outline.append(("arrays", name, []))
            else:
                withheld.append(name)
        elif name in _STATUS:
            if record["code"] != 0:
                raise RuntimeError(f"the app failed: {record['message']!r}")
            outline.append(("status", name, []))
        elif isinstance(record, MetricRecord) or name.endswith("res.metrics"):
            fields: list[tuple[str, str | int]] = []
            for key, value in sorted(record.items()):
                items = value if isinstance(value, list) else [value]
                found = [float(x) for x in items if isinstance(x, int | float)]
                if len(found) < len(items):
                    withheld.append(f"{name}[{key!r}]")
                elif key == weighted_by and isinstance(record, MetricRecord):
                    weights += found
                    fields.append((key, "weight"))
                else:
                    numbers += found
                    fields.append((key, len(found) if value is items else "number"))
            kind = "metrics" if isinstance(record, MetricRecord) else "config"
            outline.append((kind, name, fields))
        else:
            withheld.append(name)
    if len(weights) != 1 or not weights[0].is_integer() or not 0 <= weights[0] < 2**32:
        raise ValueError(f"the reply needs one {weighted_by!r}, a whole number from 0")
    arrays = arrays_in(content, "the reply") if has_arrays else NO_ARRAYS
    return Parts(json.dumps(outline), arrays, int(weights[0]), numbers, withheld)


def name_metrics(text: str, outline: str) -> str:
    """Put the app's names for its metrics into a message of the core, which numbers them."""
    names = []
    for _, _, fields in json.loads(outline):
        for key, holds in fields:
            if holds == "number":
                names.append(key)
            elif holds != "weight":
                names += [f"{key}[{index}]" for index in range(holds)]

    def name(slot: re.Match[str]) -> str:
        index = int(slot[1])
        return f"metric {names[index]!r}" if index < len(names) else slot[0]

    return re.sub(r'metric "(\d+)"', name, text)


def put_together(
    outline: str, arrays: Mapping[str, Array], weight: int, numbers: Sequence[float]
) -> RecordDict:
    """Make the reply that has this outline."""
    content, left = RecordDict(), iter(numbers)
    for kind, name, fields in json.loads(outline):
        values: dict[str, Any] = {}
        for key, holds in fields:
            if holds == "weight":
                values[key] = weight
            elif holds == "number":
                values[key] = next(left)
            else:
                values[key] = [next(left) for _ in range(holds)]
        if kind == "arrays":
            content[name] = ArrayRecord(dict(arrays))
        elif kind == "status":
            content[name] = ConfigRecord({"code": 0, "message": "Success"})
        else:
            content[name] = (MetricRecord if kind == "metrics" else ConfigRecord)(
                values
            )
    return content
