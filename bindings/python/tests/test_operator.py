"""What an operator is warned of, and how its options are named."""

import warnings

import numpy as np
import pytest
import ringsum
from processes import PATIENCE
from ringsum import RingsumWarning
from test_server import fleet  # noqa: F401


def add_one(index, round):
    return round.submit({"w": round.model["w"] + 1})


def test_a_trained_model_is_moved_aside_and_can_go_on_there(fleet, tmp_path):  # noqa: F811
    def rounds(count, first, out):
        model = {"w": np.full(2, first)}
        return fleet.server.rounds(count, model, out=tmp_path / out, deadline=PATIENCE)

    def saved(name):
        return np.load(tmp_path / name)["w"][0]

    clients = fleet.start_all(add_one, 4)
    next(rounds(2, 0.0, "m.npz"))
    with pytest.warns(RingsumWarning, match=r"unfinished.*m\.earlier-1\.npz"):
        list(rounds(1, 5.0, "m.npz"))
    with pytest.warns(RingsumWarning, match=r"earlier model.*m\.earlier-2\.npz"):
        list(rounds(1, 3.0, "m.npz"))
    assert len(list(rounds(2, 0.0, "m.earlier-1.npz"))) == 1
    names = ["m.earlier-1.npz", "m.earlier-2.npz", "m.npz"]
    assert [saved(name) for name in names] == pytest.approx([2, 6, 4], abs=1e-4)
    for client in clients:
        client.result(PATIENCE)


def test_differential_privacy_asks_for_a_least_noise_and_a_budget(tmp_path):
    state, server_key = tmp_path / "trustee", ringsum.Server.key_of(tmp_path / "state")
    key = ringsum.Trustee.key_of(state)
    pins = {"server_key": server_key, "trustees": key, "dir": tmp_path}
    options = {"server_key": server_key, "members": tmp_path / "members.txt"}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ringsum.provision("a", count=2, min_noise=1.5, **pins)
        ringsum.Trustee(state, max_epsilon=3, **options).close()
        with pytest.warns(RingsumWarning, match="whatever a trustee's budget"):
            ringsum.provision("b", **pins)
        ringsum.Trustee(state, **options).close()
        with pytest.warns(RingsumWarning, match="1 of 3 devices, b among") as caught:
            ringsum.Trustee(state, max_epsilon=3, **options).close()
    assert caught[0].filename == __file__


def test_errors_and_warnings_name_keywords(fleet):  # noqa: F811
    noise = {"dp_clip": 1, "dp_noise": 1}
    for call, message in [
        (lambda: ringsum.plan(5, 9, dp_clip=1), "both `dp_clip` and `dp_noise`"),
        (lambda: ringsum.plan(5, 9, **noise), 'needs `policy="trustee"`'),
        (lambda: ringsum.plan(5, 9, bits=96), "lower `bits`"),
        (lambda: fleet.server.open(values=2, sample=3, clients=3), "out `clients`"),
        (lambda: fleet.server.open(values=2, join_deadline=0), "`join_deadline`"),
        (lambda: fleet.client(0, min_corrupt=2), "`min_corrupt` must be a fraction"),
    ]:
        with pytest.raises(ValueError) as refusal:
            call()
        assert message in str(refusal.value) and "--" not in str(refusal.value)
    with pytest.warns(RingsumWarning, match="raise `corrupt`"):
        ringsum.plan(100, 10, corrupt=0, lost=0)
    fleet.client(0, min_corrupt=1)
