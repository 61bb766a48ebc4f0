"""A trustee, and the credentials that pin it."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from . import _native, _options

_Path = str | os.PathLike[str]


class Trustee:
    """A trustee on threads of this process. Someone other than the server's operator runs it.

    Args:
        state: The state directory. The first start creates it.
        server_key: The public key of the one server that it serves.
        members: The list that `provision` wrote. Changes are taken in without a restart.
        dp_delta: The δ of `max_epsilon` and of `spending`.
        **options: Those of `ringsum trustee serve`, with `_` for `-`. `listen` and `api` are free
            ports on loopback by default. A budget, `max_epsilon`, protects only devices that were
            provisioned with `min_noise`, and there is a warning if the list has others.
    """

    def __init__(
        self,
        state: _Path,
        *,
        server_key: str,
        members: _Path,
        dp_delta: float = 1e-6,
        **options: Any,
    ) -> None:
        options |= {"server_key": server_key, "dp_delta": dp_delta}
        options["members"] = Path(members).absolute()
        self._core = _native.Trustee(Path(state).absolute(), _options.encode(options))
        #: Where the server connects, as `HOST:PORT`.
        self.address = self._core.address
        #: Where `/health` and `/metrics` are.
        self.api = self._core.api

    @staticmethod
    def key_of(state: _Path) -> str:
        """Return the public key of the trustee in this directory, which is created if need be."""
        return _native.trustee_key(state).hex()

    def spending(self) -> dict[str, float]:
        """Return the ε that each listed device has spent."""
        return self._core.spending()

    def close(self) -> None:
        """Stop. A round that is open goes on at the next start."""
        self._core.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def provision(
    names: str | Iterable[str],
    *,
    server_key: str,
    trustees: str | Iterable[str],
    dir: _Path,
    count: int | None = None,
    min_noise: float | None = None,
) -> list[Path]:
    """Write credentials that pin these keys into `dir`, offline, and return their paths.

    Their names and public keys are added to `members.txt` there, for the server and each trustee.
    With `count`, each name stands for NAME-0, NAME-1 and so on. With `min_noise`, the devices join
    only rounds with at least that `dp_noise`. Differential privacy needs both that and a trustee
    with `max_epsilon`, so there is a warning without it.

    A name that an earlier call provisioned with the same pins keeps its credential.
    """
    names, trustees = _options.words(names), _options.words(trustees)
    return _native.provision(names, count, server_key, trustees, min_noise, dir)
