"""Between the caller's arrays and the core's tensors."""

import json
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _native, _trees

#: An array, or lists and dicts of arrays at any depth. An array is NumPy's, a CPU tensor of any
#: framework, or a frame or a series of pandas.
Update: TypeAlias = Any

_FLOATS = {"float16": "f16", "bfloat16": "bf16", "float32": "f32", "float64": "f64"}
_INTEGERS = {
    f"{kind}{bits}": f"{kind[0]}{bits}"
    for kind in ("int", "uint")
    for bits in (8, 16, 32, 64)
}
#: The core's name for each of NumPy's types.
_TYPES = _FLOATS | _INTEGERS | {"bool": "bool"}
_NUMPY_TYPES = {ours: theirs for theirs, ours in _TYPES.items()}
_CONTAINERS = {"dict": dict, "list": list, "tuple": tuple}
#: Where a layout's metadata holds the labels of frames and series, and a nested update's tree.
_LABELS = "ringsum.labels"
_NESTING = "ringsum.nesting"


@dataclass(frozen=True)
class Form:
    """How the caller holds tensors, so that a result can come back the same way."""

    #: `dict`, `list`, `tuple`, or None for one array.
    container: type | None
    is_torch: bool = False
    #: The labels of its frames and series, as the core takes them.
    labels: str | None = None
    #: Its containers, if one holds another.
    nesting: _trees.Tree = None

    @classmethod
    def of(cls, update: Update, like: "Form | None" = None) -> Self:
        """Return the form of an update, whose plain arrays have the labels of `like`."""
        arrays, tree = _trees.flatten(update, "the update")
        return cls(
            container=None if isinstance(tree, str) else _CONTAINERS[next(iter(tree))],
            is_torch=all(map(_is_torch, arrays.values())),
            labels=_labels(arrays, like),
            nesting=tree if _trees.is_nested(tree) else None,
        )

    @classmethod
    def guess(cls, layout: Mapping[str, Any]) -> Self:
        """Return the form that gives this layout."""
        names = [info["name"] for info in layout["tensors"]]
        if names == [""]:
            return cls(None)
        try:
            nesting = json.loads(layout["metadata"][_NESTING])
        except (KeyError, ValueError, RecursionError):
            nesting = None
        is_list = all(name == f"arr_{index}" for index, name in enumerate(names))
        return cls(list if is_list else dict, nesting=nesting)

    def fill(self, arrays: dict[str, Any]) -> Update:
        """Return arrays in these containers, or in a dict if they do not fit."""
        if self.nesting is not None:
            fits = _trees.fits(self.nesting, list(arrays))
            return _trees.unflatten(self.nesting, arrays) if fits else arrays
        if self.container in (list, tuple):
            return self.container(arrays.values())
        if self.container is None and len(arrays) == 1:
            return next(iter(arrays.values()))
        return arrays


def pack(update: Update, what: str, like: Form | None = None) -> _native.Tensors:
    """Copy an update, which messages call `what`. Its plain arrays have the labels of `like`."""
    layout, values = _describe(update, what, like)
    flat = [
        np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1)
        for array in values
    ]
    return _native.Tensors(what, json.dumps(layout), [a.view(np.uint8) for a in flat])


def layout(update: Update, what: str) -> dict[str, Any]:
    """Return the names, types and shapes of an update."""
    return _describe(update, what)[0]


def shapes(**sources: Any) -> dict[str, Any]:
    """Return the layout of the one source that is given: an update, or a number of `values`."""
    given = [(name, source) for name, source in sources.items() if source is not None]
    if len(given) != 1:
        raise TypeError(f"give exactly one of {', '.join(sources)}")
    name, source = given[0]
    if name == "values":
        return {"tensors": [{"dtype": "f32", "shape": [source]}]}
    return layout(source, name)


def unpack(tensors: _native.Tensors, form: Form | None = None) -> Update:
    """Copy tensors out, in a form that was kept or else in the one that their names suggest."""
    text, values = tensors.unpack(form.labels if form else None)
    layout = json.loads(text)
    form = form or Form.guess(layout)
    arrays = {
        info["name"]: _array(data, info["dtype"], info["shape"], form.is_torch)
        for info, data in zip(layout["tensors"], values, strict=True)
    }
    return form.fill(arrays)


def _is_torch(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def _labels(arrays: Mapping[str, Any], like: Form | None = None) -> str | None:
    """Return the labels of each frame and series, and for other arrays those of `like`."""
    labels = json.loads(like.labels) if like and like.labels else {}
    for name, value in arrays.items():
        if _trees.is_labelled(value):
            labels[name] = [_axis_labels(axis) for axis in value.axes]
    return json.dumps(labels) if labels else None


def _axis_labels(axis: Any) -> list[str] | None:
    """Return the labels of an index, unless it only counts from 0."""
    if axis.dtype.kind in "iu" and np.array_equal(axis, np.arange(len(axis))):
        return None
    return [str(label) for label in axis]


def _describe(
    update: Update, what: str, like: Form | None = None
) -> tuple[dict[str, Any], list[NDArray[Any]]]:
    arrays, tree = _trees.flatten(update, what)
    listed, values = [], []
    for name, value in arrays.items():
        place = f"{what}: tensor {name!r}" if name else what
        array, dtype = _numpy(value, place)
        if dtype not in _TYPES:
            raise TypeError(
                f"{place} holds {dtype}, which has no mean here; "
                "use floats of up to 64 bits, integers or bool"
            )
        listed.append({"name": name, "dtype": _TYPES[dtype], "shape": array.shape})
        values.append(array)
    metadata = {}
    if labels := _labels(arrays, like):
        metadata[_LABELS] = labels
    if _trees.is_nested(tree):
        metadata[_NESTING] = json.dumps(tree)
    return {"tensors": listed, "metadata": metadata}, values


def _numpy(value: Any, place: str) -> tuple[NDArray[Any], str]:
    """Return a view of a tensor's values, and the name of their type."""
    if np.ma.is_masked(value):
        raise ValueError(f"{place} has masked values; fill them in")
    try:
        if _is_torch(value):
            torch, value = sys.modules["torch"], value.detach()
            if value.dtype == torch.bfloat16:
                return value.view(torch.int16).numpy(), "bfloat16"
        is_dlpack = hasattr(value, "__dlpack__") and not hasattr(value, "__array__")
        array = np.from_dlpack(value) if is_dlpack else np.asarray(value)
    except (TypeError, ValueError, RuntimeError, BufferError) as error:
        raise TypeError(f"{place} is not an array on the CPU: {error}") from error
    return array, array.dtype.name


def _array(data: bytearray, dtype: str, shape: list[int], is_torch: bool) -> Any:
    stored = np.dtype("int16" if dtype == "bf16" else _NUMPY_TYPES[dtype])
    array = np.frombuffer(data, stored.newbyteorder("<")).reshape(shape)
    array = array.astype(stored, copy=False)
    if is_torch:
        torch = sys.modules["torch"]
        tensor = torch.from_numpy(array)
        return tensor.view(torch.bfloat16) if dtype == "bf16" else tensor
    if dtype != "bf16":
        return array
    try:
        import ml_dtypes
    except ImportError:
        # NumPy has no bfloat16 of its own. Its bits are the upper half of a float32's.
        wide = np.array(array, np.int32)
        wide <<= 16
        return wide.view(np.float32)
    return array.view(ml_dtypes.bfloat16)
