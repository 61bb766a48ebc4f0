"""The trustee policy, on a real server."""

from contextlib import ExitStack

import numpy as np
import pytest
import ringsum
from processes import PATIENCE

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
            ringsum.Server(tmp_path / "state", trustees=addresses)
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
