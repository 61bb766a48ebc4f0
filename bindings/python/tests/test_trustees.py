"""The trustee policy, with and without noise."""

import http.client
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
import ringsum
from processes import PATIENCE
from ringsum import RoundError

MODEL = {"w": np.zeros(4000), "steps": np.array(5)}


@pytest.fixture
def set_up(tmp_path):
    def start(count=2, **options):
        states = [tmp_path / f"trustee-{index}" for index in range(count)]
        server_key = ringsum.Server.key_of(tmp_path / "state")
        keys = list(map(ringsum.Trustee.key_of, states))
        paths = ringsum.provision(
            "d", count=5, server_key=server_key, trustees=keys, dir=tmp_path
        )
        options |= {"server_key": server_key, "members": tmp_path / "members.txt"}
        trustees = [stack.enter_context(ringsum.Trustee(s, **options)) for s in states]
        addresses = {key: trustee.address for key, trustee in zip(keys, trustees)}
        server = stack.enter_context(
            ringsum.Server(tmp_path / "state", trustees=addresses, http="127.0.0.1:0")
        )
        server.enroll(members=tmp_path / "members.txt")
        assert server.key == server_key
        return server, paths, trustees

    with ExitStack() as stack:
        yield start


def upload(server, path, change, **given):
    """One client comes, uploads and goes, so that no two are ever online together."""
    with ringsum.Client(server.address, path, keep_result=False) as client:
        for round in client.rounds(1):
            assert (
                round.submit({**round.model, "w": round.model["w"] + change}, **given)
                is None
            )


def test_clients_upload_one_after_another_until_the_round_is_closed(set_up):
    server, paths, _ = set_up()
    server.open(
        MODEL, policy="trustee", max_weight=4, metrics=["loss"], deadline=PATIENCE
    )
    for index, path in enumerate(paths[:4], 1):
        upload(server, path, index, weight=index, metrics={"loss": 10 * index})
    server.close_round()
    result = server.result()
    assert (result.roster, result.mean["steps"]) == (["d-0", "d-1", "d-2", "d-3"], 5)
    assert np.abs(result.mean["w"] - 3).max() <= result.error_bound
    assert result.metrics == pytest.approx({"loss": 30})


def test_clients_take_part_by_message_and_a_saved_upload_is_delivered(set_up, tmp_path):
    server, paths, _ = set_up(1)
    url, saved = f"http://{server.http}", tmp_path / "upload.bin"

    def train(index, **options):
        with ringsum.Client(url, paths[index], **options) as client:
            return [
                round.submit({**round.model, "w": round.model["w"] + index})
                for round in client.rounds(1)
            ]

    with pytest.raises(TimeoutError, match="no round came"):
        train(0, wait=0)
    only = ["d-0", "d-1", "d-2"]
    server.open(
        MODEL, policy="trustee", deltas=True, only=only, max_weight=1, deadline=PATIENCE
    )
    assert train(0, save_upload=saved) == train(1, keep_result=False) == [None]
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(train, 2)
        connection = http.client.HTTPConnection(server.http)
        connection.request("POST", "/v1/messages", saved.read_bytes())
        assert connection.getresponse().status == 200
        connection.close()
        result, (theirs,) = server.result(), waiting.result(PATIENCE)
    assert np.abs(result.mean["w"] - 1).max() <= result.error_bound
    assert np.array_equal(theirs.mean["w"], result.mean["w"])

    (plain,) = server.enroll("plain", dir=tmp_path)
    with pytest.raises(ValueError, match="pins no trustee"):
        ringsum.Client(url, plain)


def test_noise_has_its_size_and_a_budget_ends_it(set_up):
    server, paths, (trustee,) = set_up(1, max_epsilon=3)
    options = {"policy": "trustee", "deltas": True, "dp_clip": 10, "dp_noise": 2}
    server.open(MODEL, deadline=PATIENCE, **options)
    for path in paths[:3]:
        upload(server, path, 0.15)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        upload(server, paths[3], np.nan)
        with pytest.raises(TypeError):
            upload(server, paths[4], None)
    assert sum("zeros" in str(warning.message) for warning in caught) == 2
    with pytest.warns(ringsum.RingsumWarning, match="noise covers no integers"):
        result = server.result()
    assert len(result.roster) == 5 and result.mean["steps"] == 5
    assert np.std(result.mean["w"]) == pytest.approx(10 * 2 / 5, rel=0.1)
    assert result.epsilon == pytest.approx(
        ringsum.plan(5, like=MODEL, **options).epsilon
    )
    assert trustee.spending() == pytest.approx(
        {f"d-{i}": result.epsilon for i in range(5)}
    )
    with pytest.raises((RoundError, ValueError), match="noise|budget"):
        server.round(MODEL, policy="trustee")


def test_simulate_and_plan_take_the_policy():
    updates = list(np.random.default_rng(0).uniform(-1, 1, (4, 100)))
    result = ringsum.simulate(
        updates, weights=[1, 2, 3, 4], policy="trustee", trustees=3
    )
    assert (
        np.abs(result.mean - np.average(updates, 0, [1, 2, 3, 4])).max()
        <= result.error_bound
    )
    options = {"policy": "trustee", "deltas": True, "dp_clip": 10, "dp_noise": 1e-3}
    noisy = ringsum.simulate(updates, model=np.zeros(100), **options)
    assert 0 < np.abs(noisy.mean - np.mean(updates, 0)).max() < 0.02
    once, often = (
        ringsum.plan(4, 100, rounds=rounds, **options).epsilon for rounds in (1, 20)
    )
    assert once == pytest.approx(noisy.epsilon) and often > once
