"""`Server`, `Operator` and `Client`, with each client on a thread."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import ringsum
from processes import PATIENCE, wait_for
from ringsum import RingsumWarning, RoundError

NAMES = ["a", "b", "c", "d"]
MODEL = {"w": np.zeros((3, 2), np.float32), "count": np.array(7), "b": np.ones(2)}


class Fleet:
    def __init__(self, server, directory):
        self.server, self.pool = server, ThreadPoolExecutor(len(NAMES))
        self.paths, self.clients = server.enroll(NAMES, dir=directory), []

    def client(self, index, **options):
        self.clients.append(
            ringsum.Client(self.server.address, self.paths[index], **options)
        )
        return self.clients[-1]

    def start(self, index, step, rounds=1, **options):
        """Has a client call `step(index, round)` in each round. The future lists what that gave."""

        def run(client):
            with client:
                return [step(index, round) for round in client.rounds(rounds)]

        return self.pool.submit(run, self.client(index, **options))

    def start_all(self, step, rounds=1, but=None, **options):
        indices = [index for index in range(len(NAMES)) if index != but]
        return [self.start(index, step, rounds, **options) for index in indices]


@pytest.fixture
def fleet(tmp_path):
    with ringsum.Server(tmp_path / "state") as server:
        fleet = Fleet(server, tmp_path / "keys")
        yield fleet
        for client in fleet.clients:
            client.close()


def train(index, round):
    model = {name: array + (index + 1) for name, array in round.model.items()}
    metrics = {name: index * round.config["rate"] for name in round.metrics}
    return round.submit(model, weight=index + 1, metrics=metrics)


def send_index(index, round):
    return round.submit(np.full(2, index + round.number / 8))


@pytest.mark.parametrize(
    ("options", "client_options"),
    [
        ({"clip": 20}, {}),
        ({"deltas": True, "finish": "key"}, {"precompute": True, "frame": 1024}),
        ({"clip": 20, "policy": "strict", "standing": "found"}, {"strict_only": True}),
    ],
    ids=str,
)
def test_each_result_is_the_next_model(fleet, options, client_options):
    clients = fleet.start_all(train, 3, **client_options)
    settings = {
        "max_weight": 4,
        "metrics": ["loss"],
        "config": {"rate": 0.5, "name": "007"},
    }
    results = list(
        fleet.server.rounds(3, MODEL, deadline=PATIENCE, **settings, **options)
    )
    for number, (result, own) in enumerate(
        zip(results, clients[0].result(), strict=True), 1
    ):
        assert (result.round, result.roster, result.total_weight) == (number, NAMES, 10)
        for each in (result, own):
            assert each.metrics == pytest.approx({"loss": 1.0})
            assert list(each.mean) == list(MODEL)
            for name, array in each.mean.items():
                assert array.dtype == MODEL[name].dtype
                np.testing.assert_allclose(array, MODEL[name] + 3 * number, atol=1e-4)


def test_clients_get_a_nested_model_in_its_shape(fleet, tmp_path):
    def step(index, round):
        (layer,) = round.model["layers"]
        return round.submit({"layers": ({"w": layer["w"] + index},)})

    clients = fleet.start_all(step, 2)
    model = {"layers": ({"w": np.zeros(2)},)}
    *_, last = fleet.server.rounds(2, model, out=tmp_path / "model.npz")
    for result in (last, clients[0].result()[-1]):
        assert type(result.mean["layers"]) is tuple
        np.testing.assert_allclose(result.mean["layers"][0]["w"], 3, atol=1e-4)


def test_a_script_that_enrolls_or_provisions_can_be_run_again(fleet, tmp_path):
    before = [path.read_bytes() for path in fleet.paths]
    paths = fleet.server.enroll([*NAMES, "e"], dir=tmp_path / "keys")
    assert paths[:4] == fleet.paths and [p.read_bytes() for p in paths[:4]] == before
    assert [member.name for member in fleet.server.members()] == [*NAMES, "e"]
    paths[0].write_bytes(before[1])
    with pytest.raises(ValueError, match="a is enrolled already.*put that back"):
        fleet.server.enroll("a", dir=tmp_path / "keys")

    trustee = ringsum.Trustee.key_of(tmp_path / "trustee")
    pins = {
        "server_key": fleet.server.key,
        "trustees": trustee,
        "dir": tmp_path / "fleet",
    }
    (first,) = ringsum.provision("site", count=1, min_noise=1, **pins)
    written = first.read_bytes()
    assert ringsum.provision("site", count=2, min_noise=1, **pins)[0] == first
    with pytest.raises(RuntimeError, match="site-0"):
        ringsum.provision("site", count=2, min_noise=2, **pins)
    assert first.read_bytes() == written


def test_clients_that_share_a_thread_are_told(fleet, monkeypatch, recwarn):
    monkeypatch.setattr("ringsum._client._SHARED_THREAD_SECONDS", 0.01)
    first, second = fleet.client(0), fleet.client(1)

    def open_once_warned():
        wait_for("the warning", lambda: recwarn.list)
        fleet.start(2, send_index)
        fleet.start(3, send_index)
        fleet.pool.submit(lambda: [send_index(1, round) for round in second.rounds(1)])
        return fleet.server.round(values=2)

    operator = fleet.pool.submit(open_once_warned)
    for round in first.rounds(1):
        send_index(0, round)
    assert operator.result().roster == NAMES
    assert "a thread or a process of its own" in str(
        recwarn.pop(RingsumWarning).message
    )


def test_an_interrupted_loop_goes_on_from_its_last_result(fleet, tmp_path):
    fleet.start_all(train, 3)
    options = {"out": tmp_path / "model.npz", "max_weight": 4, "deltas": True}
    assert next(fleet.server.rounds(3, MODEL, **options)).round == 1
    assert [result.round for result in fleet.server.rounds(3, MODEL, **options)] == [
        2,
        3,
    ]
    with np.load(options["out"]) as saved:
        np.testing.assert_allclose(saved["b"], 10, atol=1e-4)


def test_a_remote_operator_runs_rounds_and_keeps_the_roll(fleet, tmp_path):
    operator = ringsum.Operator(
        api=fleet.server.api, token_file=tmp_path / "state/token"
    )
    operator.revoke("d")
    assert [(m.name, m.revoked) for m in operator.members()] == [
        (n, n == "d") for n in NAMES
    ]
    fleet.start_all(send_index, but=3)
    wait_for("the clients", lambda: sorted(operator.online()) == NAMES[:3])
    result = operator.round(values=2, number=8)
    assert result.mean.dtype == np.float32 and result.mean == pytest.approx(
        [2, 2], abs=1e-5
    )
    assert ringsum.Operator(tmp_path / "state").result().mean == pytest.approx(
        result.mean
    )
    operator.delete(8)
    with pytest.raises(ValueError, match="deleted"):
        operator.result(8)
    with pytest.raises(ConnectionError, match="not enrolled"):
        next(fleet.client(3).rounds())


def test_with_an_output_client_only_clients_see_the_result(fleet):
    clients = fleet.start_all(send_index, hidden_only=True)
    assert fleet.server.round(values=2, output_client="b").mean is None
    for client in clients:
        assert client.result()[0].mean == pytest.approx([1.625] * 2, abs=1e-5)


def test_public_weights_and_chosen_clients(fleet):
    fleet.start_all(send_index, 2, but=3)
    weights = {"a": 1, "b": 1, "c": 2}
    result = fleet.server.round(values=2, policy="strict", public_weights=weights)
    assert result.mean == pytest.approx([1.375] * 2, abs=1e-5)
    assert fleet.server.round(values=2, only=NAMES[:3]).roster == NAMES[:3]


def crash(index, round):
    raise ZeroDivisionError


@pytest.mark.parametrize(
    ("step", "error", "said"),
    [
        (crash, ZeroDivisionError, None),
        (lambda i, round: round.submit(np.ones(3)), ValueError, r"\(3,\)"),
        (lambda i, round: round.submit([1.0, np.inf]), ValueError, "infinite"),
        (
            lambda i, round: round.submit(np.ones(2), weight=2),
            ValueError,
            "max_weight",
        ),
        (
            lambda i, round: round.submit(np.ones(2), weight=-1),
            ValueError,
            "whole number",
        ),
    ],
)
def test_a_client_that_fails_leaves_at_once_and_the_round_goes_on(
    fleet, step, error, said
):
    fleet.start_all(send_index, but=0)
    failing = fleet.start(0, step)
    result = fleet.server.round(values=2, deadline=PATIENCE)
    assert result.roster == NAMES[1:] and "it left" in result.clients[0]["lost"]
    with pytest.raises(error, match=said):
        failing.result()


def test_a_client_that_skips_a_round_or_meets_an_abort_goes_on(fleet):
    def step(index, round):
        return None if (index, round.number) == (0, 1) else send_index(index, round)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        clients = fleet.start_all(step, 2)
        with pytest.raises(
            RoundError, match="round 1 was aborted: too many(.|\n)*a: it left"
        ):
            fleet.server.round(values=2, min_roster=4)
        assert fleet.server.round(values=2).roster == NAMES
        assert [client.result()[0] for client in clients] == [None] * 4
    said = [str(warning.message) for warning in caught]
    assert sum("no result from round 1" in text for text in said) == 3
    assert any("left round 1: no update was submitted" in text for text in said)


def test_floors_repeats_and_clamping_reach_the_client(fleet):
    fleet.start_all(send_index, 4, but=0)

    def take_part(weight=1, **options):
        fleet.server.open(values=2)
        with pytest.warns(RingsumWarning) as caught:
            fleet.start(
                0, lambda _, round: round.submit(np.ones(2), weight=weight), **options
            ).result()
        return " ".join(
            str(each.message) for each in caught
        ), "a" in fleet.server.result().roster

    for options, said, counted in [
        ({"min_roster": 4}, "less privacy", False),
        ({"weight": 9, "clamp": True}, "weight of 9 is clamped to 1", True),
        ({}, "sent in round 2", True),
        ({"no_repeats": True}, "train again", False),
    ]:
        text, is_counted = take_part(**options)
        assert said in text and is_counted == counted


def test_a_round_outlives_the_loop_that_gave_it_and_takes_one_update(fleet):
    fleet.start_all(send_index, but=0)
    fleet.server.open(values=2)
    round = next(fleet.client(0).rounds())
    assert (round.model, round.config, round.metrics) == (None, {}, [])
    assert send_index(0, round).mean == pytest.approx([1.625] * 2, abs=1e-5)
    with pytest.raises(RuntimeError, match="has had its update"):
        send_index(0, round)


def test_a_round_outlives_its_server(fleet, tmp_path):
    address, number = fleet.server.address, fleet.server.open(values=2).round
    fleet.start_all(send_index, but=3)
    wait_for("three to join", lambda: fleet.server.status().active == 3)
    fleet.server.close()
    with ringsum.Server(tmp_path / "state", listen=address, keep_rounds=5) as server:
        server.expel("d")
        assert server.result(number).roster == NAMES[:3]


def test_mistakes_are_ordinary_exceptions(fleet, tmp_path):
    server, state = fleet.server, tmp_path / "state"
    fleet.client(0)
    server.open(values=2)
    for call, error, said in [
        (lambda: ringsum.Server(state), RuntimeError, "another ringsum"),
        (
            lambda: ringsum.Server(tmp_path / "new", max_frames=3),
            TypeError,
            "max.frames",
        ),
        (
            lambda: ringsum.Operator(tmp_path / "none").status(),
            ConnectionError,
            "no server",
        ),
        (
            lambda: server.enroll("../x", dir=tmp_path),
            ValueError,
            "cannot name a client",
        ),
        (lambda: server.enroll("a", dir=tmp_path), ValueError, "already"),
        (lambda: server.open(values=2), ValueError, "still running"),
        (lambda: server.open(np.array([np.nan])), ValueError, "the model.*NaN"),
        (lambda: server.open(MODEL, values=2), TypeError, "exactly one"),
        (lambda: server.open(values=2, join_deadline=np.nan), ValueError, "finite"),
        (lambda: server.status(99), ValueError, "99"),
        (lambda: fleet.client(0), BlockingIOError, "another client"),
        (lambda: fleet.client(1, min_corrupt=1.5), ValueError, "fraction"),
        (lambda: fleet.client(1, flor=1), TypeError, "flor"),
        (
            lambda: ringsum.Client(server.address, state / "x"),
            FileNotFoundError,
            "credential",
        ),
        (
            lambda: ringsum.Client(server.address, state / "token"),
            ValueError,
            "credential",
        ),
    ]:
        with pytest.raises(error, match=said):
            call()
    assert server.abort().phase == "aborted"
