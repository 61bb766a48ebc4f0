"""A client's part in rounds."""

import json
import os
import sys
import threading
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self, SupportsFloat

from . import _arrays, _native, _options
from ._arrays import Update
from ._reports import Result, RingsumWarning, warn

#: How long a client waits before it doubts that the other clients of its thread will move on.
_SHARED_THREAD_SECONDS = 5.0
#: The open clients of this process.
_clients: weakref.WeakSet["Client"] = weakref.WeakSet()
_clients_lock = threading.Lock()


def _warn_only(messages: list[str]) -> None:
    """Warn, but never raise, even if the caller's filters make warnings errors."""
    for message in messages:
        try:
            warn([message])
        except RingsumWarning:
            print(f"RingsumWarning: {message}", file=sys.stderr)


class Client:
    """A client of a server. Each needs a thread or a process of its own.

    Args:
        server: Where the server listens for clients, as `HOST:PORT`. With an `http://`,
            `https://` or `mqtt://` URL, the client takes part in trustee rounds by message.
        credential: The file that `enroll` or `provision` wrote.
        like: An update whose form `Round.model` should have, such as PyTorch's `state_dict()`.
        keep_result: Whether `Round.submit` returns the result. If not, it returns from a trustee
            round as soon as the upload is acknowledged.
        **options: Those of `ringsum client`, with `_` for `-`.
    """

    def __init__(
        self,
        server: str,
        credential: str | os.PathLike[str],
        *,
        like: Update | None = None,
        keep_result: bool = True,
        **options: Any,
    ) -> None:
        self._form = None if like is None else _arrays.Form.of(like)
        keywords = _options.encode({**options, "keep_result": keep_result})
        self._core = _native.Client(server, credential, keywords)
        #: That of the last update which was handed in.
        self._last_form: _arrays.Form | None = None
        #: The round that has been handed out, until it has ended.
        self._round: Round | None = None
        self._server = server
        #: The thread that last waited in it, or else made it.
        self._thread = threading.current_thread()
        with _clients_lock:
            _clients.add(self)
        warn(self._core.warnings())

    def rounds(self, count: int | None = None) -> Iterator["Round"]:
        """Wait for each of the next `count` rounds, or for rounds without end, and join it.

        A round that gets no update before the loop goes on, or the client closes, is left. One that
        ends for this client before it is asked for an update gives a warning, and counts.

        Under noise, catch what your training raises, and let the loop go on: the round then gets
        zeros. A client that stops coming tells the server that its training has failed.
        """
        taken = 0
        while count is None or taken < count:
            self._end_round()
            with self._waiting():
                invitation = self._core.join()
            if invitation is None:
                taken += not self._finish().get("late")
                continue
            terms, model = invitation
            arrays = model and _arrays.unpack(model, self._form)
            self._round = Round(self, json.loads(terms), arrays)
            yield self._round
            self._end_round()
            taken += 1

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        """Warn if this wait is long, and keeps other clients of the server from their turn."""
        self._thread = threading.current_thread()

        def tell() -> None:
            if count := self._others_on_thread():
                message = (
                    f"this client waits on a thread that has {count} more of the same "
                    "server, which cannot take part meanwhile; give each a thread or a "
                    "process of its own"
                )
                _warn_only([message])

        timer = threading.Timer(_SHARED_THREAD_SECONDS, tell)
        if self._others_on_thread():
            timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _others_on_thread(self) -> int:
        with _clients_lock:
            others = [client for client in _clients if client is not self]
        return sum(
            other._server == self._server and other._thread is self._thread
            for other in others
        )

    def _end_round(self) -> None:
        if self._round:
            self._round._leave()
            self._finish()

    def _finish(self, form: _arrays.Form | None = None) -> dict[str, Any]:
        """Wait for the round in hand to end, and return its report."""
        has_noise = self._round is not None and self._round._has_noise
        try:
            with self._waiting():
                text, mean = self._core.finish()
        except Exception:
            self._round = None
            raise
        self._round = None
        report = json.loads(text)
        missed = [report["missed"]] if "missed" in report else []
        (_warn_only if has_noise else warn)(self._core.warnings() + missed)
        return {**report, "mean": mean and _arrays.unpack(mean, form)}

    def close(self) -> None:
        """Disconnect. A new client with the same credential goes on with any unfinished round.

        A round with noise that got no update is first seen to its end, with zeros: to go early
        would tell the server that training has failed.
        """
        self._close(is_interrupted=False)

    def _close(self, is_interrupted: bool) -> None:
        try:
            if current := self._round:
                current._leave()
                if current._has_noise and current._is_left and not is_interrupted:
                    self._finish()
        finally:
            self._round = None
            with _clients_lock:
                _clients.discard(self)
            self._core.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._close(isinstance(error, KeyboardInterrupt))


class Round:
    """A round that waits for this client's update."""

    def __init__(self, client: Client, terms: Mapping[str, Any], model: Update) -> None:
        self._client = client
        self._has_noise = terms["noise"]
        self._is_answered = self._is_left = False
        self.number: int = terms["number"]
        #: The model to train, or None if the round has none.
        self.model: Update = model
        #: The operator's settings.
        self.config: dict[str, Any] = terms["config"]
        #: The names of the metrics that `submit` must give.
        self.metrics: list[str] = terms["metrics"]
        self.max_weight: int = terms["max_weight"]

    def submit(
        self,
        update: Update,
        *,
        weight: int = 1,
        metrics: Mapping[str, SupportsFloat] | None = None,
    ) -> Result | None:
        """Send the update, and wait for the round to end.

        Returns the result, in the form of the update. If the round has none for this client, a
        warning says why and the answer is None. An update that the round cannot take raises
        `ValueError`. Under noise nothing about the update raises, since the server would see the
        client go: zeros are sent in its place, with a warning.
        """
        if self._is_answered:
            raise RuntimeError(f"round {self.number} has had its update, or was left")
        client = self._client
        # The caller's loop may rely on the result's form, so a bad update must not change that.
        form = client._last_form or client._form
        try:
            if update is not None:
                form = _arrays.Form.of(update, client._form)
            numbers = {name: float(value) for name, value in (metrics or {}).items()}
            weight = _options.whole(weight, "weight")
            tensors = _arrays.pack(update, "the update", client._form)
            client._core.submit(tensors, weight, numbers)
            self._is_answered = True
            client._last_form = form
        except (TypeError, ValueError, OverflowError) as error:
            if not self._has_noise:
                raise
            self._leave()
            _warn_only([f"round {self.number} cannot take the update: {error}"])
        report = client._finish(form)
        return None if report["mean"] is None else Result(**report)

    def _leave(self) -> None:
        if not self._is_answered:
            self._is_answered = self._is_left = True
            self._client._core.leave()

    def __repr__(self) -> str:
        return f"Round(number={self.number}, config={self.config})"
