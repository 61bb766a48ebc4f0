"""Prints a line for each public name of the package, and for each way to call it."""

import inspect
from collections.abc import Iterator
from typing import Any

import ringsum
import ringsum.flower

PROTOCOLS = ("__init__", "__call__", "__enter__", "__exit__")
#: Only the package makes these, so their constructors are its own.
RETURNED = (ringsum.Report, ringsum.Result, ringsum.Round)


def calls(name: str, function: Any) -> Iterator[str]:
    parameters = inspect.signature(function).parameters.values()
    for place, parameter in enumerate(parameters):
        if parameter.kind == parameter.VAR_KEYWORD:
            yield f"{name} takes any keyword"
        elif parameter.kind != parameter.POSITIONAL_ONLY:
            yield f"{name} takes {parameter.name}"
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {parameter.name} in place {place}"
        if parameter.default is not parameter.empty:
            yield f"{name} has {parameter.name}={parameter.default!r} by default"


def describe(name: str, item: Any) -> Iterator[str]:
    yield name
    if inspect.isfunction(item):
        yield from calls(name, item)
    elif inspect.isclass(item):
        for base in item.__mro__[1:]:
            if not base.__name__.startswith("_"):
                yield f"{name} is a {base.__name__}"
        for member, value in inspect.getmembers(item):
            is_protocol = member in PROTOCOLS and item not in RETURNED
            if is_protocol or not member.startswith("_"):
                yield from describe(f"{name}.{member}", value)


for module in (ringsum, ringsum.flower):
    for public in module.__all__:
        print(
            *describe(f"{module.__name__}.{public}", getattr(module, public)), sep="\n"
        )
