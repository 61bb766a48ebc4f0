"""Between the caller's arrays and the core's tensors."""

import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _native

#: An array, or a list or dict of arrays. An array is NumPy's, or a CPU tensor of any framework.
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
#: Where a layout's metadata holds the labels of frames and series.
_LABELS = "ringsum.labels"


@dataclass(frozen=True)
class Form:
    """How the caller holds tensors, so that a result can come back the same way."""

    #: `dict`, `list`, `tuple`, or None for one array.
    container: type | None
    is_torch: bool = False
    #: The labels of its frames and series, as the core takes them.
    labels: str | None = None

    @classmethod
    def of(cls, update: Update, like: "Form | None" = None) -> Self:
        """Return the form of an update, whose plain arrays have the labels of `like`."""
        arrays = _named(update)
        container: type | None = None
        if isinstance(update, Mapping):
            container = dict
        elif _is_list_of_arrays(update):
            container = tuple if isinstance(update, tuple) else list
        return cls(
            container, all(map(_is_torch, arrays.values())), _labels(arrays, like)
        )

    @classmethod
    def guess(cls, names: Sequence[str]) -> Self:
        """Return the form that gives these names."""
        if list(names) == [""]:
            return cls(None)
        is_list = all(name == f"arr_{index}" for index, name in enumerate(names))
        return cls(list if is_list else dict)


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
    listed = json.loads(text)["tensors"]
    form = form or Form.guess([info["name"] for info in listed])
    arrays = {
        info["name"]: _array(data, info["dtype"], info["shape"], form.is_torch)
        for info, data in zip(listed, values, strict=True)
    }
    if form.container is dict:
        return arrays
    return form.container(arrays.values()) if form.container else arrays[""]


def _is_torch(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def _is_list_of_arrays(update: Update) -> bool:
    """Tell a list of arrays from an array that is written as a list of numbers."""
    plain = (bool, int, float, list, tuple)
    return isinstance(update, list | tuple) and (
        not update or any(type(item) not in plain for item in update)
    )


def _named(update: Update) -> Mapping[str, Any]:
    if isinstance(update, Mapping):
        return update
    if _is_list_of_arrays(update):
        # As `numpy.savez` names them, so that clients with files can share the round.
        return {f"arr_{index}": array for index, array in enumerate(update)}
    return {"": update}


def _labels(arrays: Mapping[str, Any], like: Form | None = None) -> str | None:
    """Return the labels of each frame and series, and for other arrays those of `like`."""
    labels = json.loads(like.labels) if like and like.labels else {}
    if pandas := sys.modules.get("pandas"):
        for name, value in arrays.items():
            if isinstance(value, pandas.DataFrame | pandas.Series):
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
    arrays, listed, values = _named(update), [], []
    for name, value in arrays.items():
        if not isinstance(name, str):
            raise TypeError(f"{what}: a tensor's name is a string, not {name!r}")
        place = f"{what}: tensor {name!r}" if name else what
        array, dtype = _numpy(value, place)
        if dtype not in _TYPES:
            raise TypeError(
                f"{place} holds {dtype}, which has no mean here; "
                "use floats of up to 64 bits, integers or bool"
            )
        listed.append({"name": name, "dtype": _TYPES[dtype], "shape": array.shape})
        values.append(array)
    labels = _labels(arrays, like)
    return {"tensors": listed, "metadata": {_LABELS: labels} if labels else {}}, values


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
