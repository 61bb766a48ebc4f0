"""Dicts and lists of arrays, at any depth, as named tensors and back.

A tensor's name is its path, joined by `/`. The items of a list are `arr_0`, `arr_1` and so on, as
`numpy.savez` names them, so that clients with files can share the round.
"""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

#: The containers of an update, as JSON: a tensor's name, or `{"dict": {key: tree}}`,
#: `{"list": [tree]}` or `{"tuple": [tree]}`.
Tree: TypeAlias = Any

_NUMBERS = (bool, int, float)


def flatten(update: Any, what: str) -> tuple[dict[str, Any], Tree]:
    """Return the arrays of an update by name, and its tree. Messages call it `what`."""
    arrays: dict[str, Any] = {}

    def walk(value: Any, path: list[str]) -> Tree:
        if isinstance(value, Mapping):
            for key in value:
                if not isinstance(key, str):
                    raise TypeError(f"{what}: a tensor's name is a string, not {key!r}")
            return {"dict": {k: walk(item, [*path, k]) for k, item in value.items()}}
        if _is_container(value, is_outermost=not path):
            items = [walk(item, [*path, f"arr_{i}"]) for i, item in enumerate(value)]
            return {"tuple" if isinstance(value, tuple) else "list": items}
        name = "/".join(path)
        if name in arrays:
            raise ValueError(f"{what}: two tensors have the name {name!r}")
        arrays[name] = value
        return name

    try:
        return arrays, walk(update, [])
    except RecursionError:
        raise ValueError(f"{what} contains itself, or is nested too deeply") from None


def unflatten(tree: Tree, arrays: Mapping[str, Any]) -> Any:
    """Put arrays into the containers of a tree."""
    if isinstance(tree, str):
        return arrays[tree]
    ((kind, items),) = tree.items()
    if kind == "dict":
        return {key: unflatten(item, arrays) for key, item in items.items()}
    filled = [unflatten(item, arrays) for item in items]
    return tuple(filled) if kind == "tuple" else filled


def is_nested(tree: Tree) -> bool:
    """Return whether a container holds another."""
    return not all(isinstance(item, str) for item in _items(tree))


def fits(tree: object, names: Sequence[str]) -> bool:
    """Return whether something from elsewhere is a tree of exactly these names."""
    try:
        return sorted(_names(tree)) == sorted(names)
    except (TypeError, RecursionError):
        return False


def is_labelled(value: object) -> bool:
    """Return whether this is a frame or a series of pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def _items(tree: object) -> list[Tree]:
    match tree:
        case str():
            return []
        case {"dict": dict(items), **rest} if not rest:
            return list(items.values())
        case {"list": list(items), **rest} | {"tuple": list(items), **rest} if not rest:
            return items
    raise TypeError("this is no tree")


def _names(tree: object) -> Iterator[str]:
    if isinstance(tree, str):
        yield tree
    for item in _items(tree):
        yield from _names(item)


def _is_container(value: Any, is_outermost: bool) -> bool:
    """Tell a list of tensors from one tensor that is written as a list."""
    if not isinstance(value, list | tuple):
        return False
    if is_outermost and (
        not value or any(type(item) not in (*_NUMBERS, list, tuple) for item in value)
    ):
        return True
    others = list(_all_but_numbers(value))
    if not others:
        return False
    if any(isinstance(item, Mapping) or is_labelled(item) for item in others):
        return True
    # An inner list that NumPy can stack is one tensor, and released programs rely on that.
    try:
        return np.asarray(value).dtype.hasobject
    except (TypeError, ValueError, RuntimeError):
        return True


def _all_but_numbers(items: Sequence[Any]) -> Iterator[Any]:
    for item in items:
        if isinstance(item, list | tuple):
            yield from _all_but_numbers(item)
        elif not isinstance(item, _NUMBERS):
            yield item
