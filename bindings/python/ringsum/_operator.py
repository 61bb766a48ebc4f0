"""The server, and the operator's side of it."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from . import _arrays, _native, _options
from ._arrays import Update
from ._reports import Report, Result, warn

_Path = str | os.PathLike[str]


class Operator:
    """Drives a running server. A call that names no round is about the newest.

    Args:
        state: The server's state directory, which names its API and holds its token.
        api: The server's HTTP API, as `HOST:PORT`, if its directory is not at hand.
        token_file: The token for `api`. The default is `$RINGSUM_TOKEN`, or the directory's.
    """

    def __init__(
        self,
        state: _Path | None = None,
        *,
        api: str | None = None,
        token_file: _Path | None = None,
    ) -> None:
        if state is None:
            state = os.environ.get("RINGSUM_STATE", "ringsum-state")
            api = api or os.environ.get("RINGSUM_API")
        self._core = _native.Operator(Path(state).absolute(), api, token_file)
        #: The layout and the form of each round that this operator opened.
        self._opened: dict[int, tuple[str, _arrays.Form]] = {}

    @property
    def key(self) -> str:
        """The server's public key, which credentials pin."""
        return self._core.key().hex()

    def enroll(
        self,
        names: str | Iterable[str] = (),
        *,
        count: int | None = None,
        dir: _Path = ".",
        members: _Path | None = None,
    ) -> list[Path]:
        """Write a credential for each name into `dir`, enroll them, and return their paths.

        With `count`, each name stands for NAME-0, NAME-1 and so on. `members` is a list that
        `provision` wrote, whose public keys are enrolled. A name whose credential is in `dir` from
        an earlier call keeps it, so that a script can be run again.
        """
        if members is not None:
            warn(
                f"{name} was revoked, and stays so"
                for name in self._core.admit(members)
            )
        names = _options.words(names)
        return self._core.enroll(names, count, dir) if names else []

    def revoke(self, names: str | Iterable[str]) -> None:
        """Withdraw credentials."""
        self._core.revoke(_options.words(names))

    def members(self) -> list[Report]:
        """Return every client that was enrolled, with its `name`, `key` and `revoked`."""
        return [Report(**member) for member in json.loads(self._core.members())]

    def online(self) -> list[str]:
        """Return the names of the clients that are connected."""
        return list(json.loads(self._core.online()))

    def round(self, model: Update | None = None, **options: Any) -> Result:
        """Open a round as `open` does, and return its result. Ctrl-C aborts the round."""
        number = self.open(model, **options).round
        try:
            return self.result(number)
        except KeyboardInterrupt:
            # It may be done by now.
            with suppress(ValueError, ConnectionError):
                self.abort(number)
            raise

    def rounds(
        self, count: int, model: Update, *, out: _Path | None = None, **options: Any
    ) -> Iterator[Result]:
        """Run `count` rounds, each result being the next model, and yield each result.

        Each is saved to the file `out`, if that is given. A loop that was interrupted then goes on
        from there, when it is called with the same model. Any other model that `out` holds is moved
        aside, with a warning that says where.
        """
        keywords = _options.encode(
            {**options, "layout": _arrays.layout(model, "the model")}
        )
        first, form = _arrays.pack(model, "the model"), _arrays.Form.of(model)
        training = _native.Training(self._core, keywords, first, count, out)
        while ended := training.next():
            status, mean = ended
            yield Result(**_done(status), mean=mean and _arrays.unpack(mean, form))

    def open(
        self,
        model: Update | None = None,
        *,
        like: Update | None = None,
        values: int | None = None,
        **options: Any,
    ) -> Report:
        """Announce the next round, and return its status. One of the first three says what it sums.

        Args:
            model: Handed to the clients to train. Updates have its names and shapes.
            like: Updates have these names and shapes. Its values are not sent.
            values: An update is one vector of this many floats.
            **options: Those of `ringsum round open`, with `_` for `-`.
        """
        layout = _arrays.shapes(model=model, like=like, values=values)
        packed = None if model is None else _arrays.pack(model, "the model")
        keywords = _options.encode({**options, "layout": layout})
        status = Report._parse(self._core.open(keywords, packed))
        form = _arrays.Form.of(like if model is None else model)
        self._opened[status.round] = json.dumps(layout, default=int), form
        warn(status.warnings)
        return status

    def result(self, round: int | None = None) -> Result:
        """Wait for a round to end, and return its result. Raises `RoundError` if it was aborted."""
        status, mean = _done(self._core.wait(round)), None
        if status["output_client"] is None:
            layout, form = self._opened.get(status["round"], (None, None))
            tensors, status["error_bound"] = self._core.result(status["round"], layout)
            mean = _arrays.unpack(tensors, form)
            # Without the layout, a lone array has the name of the first of a list.
            if layout is None and isinstance(mean, list) and len(mean) == 1:
                (mean,) = mean
        return Result(**status, mean=mean)

    def status(self, round: int | None = None) -> Report:
        """Return a round's status, as it is now."""
        return Report._parse(self._core.status(round))

    def abort(self, round: int | None = None) -> Report:
        """End a round without a result."""
        return Report._parse(self._core.abort(round))

    def close_round(self, round: int | None = None) -> Report:
        """Stop taking uploads in a trustee round."""
        return Report._parse(self._core.close(round))

    def expel(self, names: str | Iterable[str], round: int | None = None) -> Report:
        """Stop waiting for clients that are known to be gone."""
        return Report._parse(self._core.expel(round, _options.words(names)))

    def delete(self, round: int) -> Report:
        """Delete a round's result from the server."""
        return Report._parse(self._core.delete(round))


class Server(Operator):
    """A server on threads of this process, and its operator.

    Args:
        state: The state directory. The first start creates it.
        trustees: The address of each trustee by its key, or each as `KEY@HOST:PORT`.
        **options: Those of `ringsum serve`, with `_` for `-`. `listen` and `api` are free ports on
            loopback by default.
    """

    def __init__(
        self,
        state: _Path = "ringsum-state",
        *,
        trustees: Mapping[str, str] | Iterable[str] = (),
        **options: Any,
    ) -> None:
        if isinstance(trustees, Mapping):
            trustees = [f"{key}@{address}" for key, address in trustees.items()]
        options["trustees"] = _options.words(trustees)
        self._server = _native.Server(Path(state).absolute(), _options.encode(options))
        super().__init__(state)
        #: Where clients connect, as `HOST:PORT`.
        self.address = self._server.address
        #: Where the HTTP API listens.
        self.api = self._server.api
        #: Where it takes messages, as `HOST:PORT`, if `http` was given.
        self.http = self._server.http
        if not self.api.startswith(("127.", "[::1]")):
            warn(
                [
                    "the API has no TLS: anyone on the path can read the token and the results"
                ]
            )

    @staticmethod
    def key_of(state: _Path) -> str:
        """Return the public key of the server in this directory, which is created if need be."""
        return _native.server_key(state).hex()

    def close(self) -> None:
        """Stop. A round that is running goes on at the next start."""
        self._server.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def _done(text: str) -> dict[str, Any]:
    """Return the status of a round that has ended, unless it was aborted."""
    status: dict[str, Any] = json.loads(text)
    if status["abort"] is None:
        warn(status["warnings"])
        return status
    lost = [f"{c['name']}: {c['lost']}" for c in status["clients"] if c["lost"]]
    lines = [f"round {status['round']} was aborted: {status['abort']}"]
    message = "\n".join(lines + status["warnings"] + lost[:10])
    raise _native.RoundError(_native.with_keywords(message))
