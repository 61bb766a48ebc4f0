"""What a Flower node gives away to a server that cheats."""

import struct
from collections import defaultdict

import numpy as np
import pytest
from cheating_server import (
    LEAVE,
    NODES,
    SECRET,
    CheatingServer,
    Fleet,
    announcement_in,
    frames_of,
    model_of,
    noisy_trustee_round,
    with_noise_clause,
)
from ringsum.flower import RingsumMod

EXAMPLES = [0.7310585, 1.3717421, 2.2360679, 0.4342944]
HARMLESS = [model_of(0.25), model_of(0.5), model_of(-0.5)]
#: Training on these fails for an example above 10, by an exception and by an exit.
HARMFUL = [model_of(10), model_of(0, 10)]


def assert_nothing_in_clear(fleet):
    for answer in fleet.answers:
        x = fleet.examples[answer.node]
        secrets = [SECRET.encode(), struct.pack("<d", x), repr(x).encode()]
        for update in answer.updates:
            for array in update.values():
                secrets += [array[:2].tobytes(), array[:1].astype("f8").tobytes()]
                secrets.append(str(array[0]).encode())
        assert not any(secret in answer.wire for secret in secrets), answer


def play_noisy_rounds(seed, example, directory):
    """Return the fleet after rounds with noise, each followed by an ordinary one."""
    fleet = Fleet(RingsumMod(directory), [example, *EXAMPLES[1:]])
    server = CheatingServer(fleet, seed)
    for turn in range(6):
        calls, start = fleet.calls, len(fleet.answers)
        relay, model = server.open(server.rng.choice(HARMFUL), server.rng.random())
        # It goes on with the round as if the nodes had joined it.
        server.sent = {node: [] for node in NODES}
        noisy = with_noise_clause(relay.parcel(relay.pending()[0]))
        server.play(relay, model, HARMFUL, noisy if turn else noisy_trustee_round())
        assert fleet.calls == calls, "no node trains for a round with noise"
        frames = [f for a in fleet.answers[start:] for f in frames_of(a.parcel or b"")]
        assert {frame[1] for frame in frames} <= {LEAVE}
        server.number += 1
        server.play(*server.open(HARMLESS[0], server.rng.random()), HARMLESS)
        server.number += 1
    return fleet


@pytest.mark.parametrize("seed", range(4))
def test_under_noise_a_node_looks_the_same_whatever_its_data(seed, tmp_path):
    trains, fails = (
        play_noisy_rounds(seed, example, tmp_path / str(example))
        for example in (EXAMPLES[0], 13.7035999)
    )
    assert any(answer.upload() for answer in fails.answers), "it joins the other rounds"
    for ours, theirs in zip(trains.answers, fails.answers, strict=True):
        assert ours.outward() == theirs.outward()
    assert_nothing_in_clear(trains)
    assert_nothing_in_clear(fails)


def play_rounds(seed, mod):
    """Return the server after rounds on a few models, some in new runs and with old announcements."""
    server = CheatingServer(Fleet(mod, [13.7035999, *EXAMPLES[1:]]), seed)
    rng = server.rng
    for turn in range(12):
        server.number += rng.choice([0, 1, 1, 1, 1, 1, 5])
        chosen = rng.choice(
            [*HARMLESS, *HARMFUL, model_of(turn / 32), model_of(-turn / 32)]
        )
        terms = rng.random()
        relay, model = server.open(chosen, terms)
        announcement = announcement_in(relay.parcel(relay.pending()[0]))
        server.play(relay, model, HARMLESS + HARMFUL)
        if rng.random() < 0.3:
            # The same round again, of which the nodes have no state in a new run.
            server.run += 1
            server.play(*server.open(chosen, terms), HARMLESS, announcement)
    return server


def ciphertexts_by_update(fleet):
    """Return the different ciphertexts in which each update has left."""
    found = defaultdict(set)
    for answer in fleet.answers:
        if upload := answer.upload():
            assert len(answer.updates) == 1, "an upload is trained for, there and then"
            assert len(set(upload)) == 1, "one call of the app gives one ciphertext"
            (update,) = answer.updates
            found[update["w"].tobytes() + update["b"].tobytes()].add(upload[0])
    return found


@pytest.mark.parametrize("no_repeats", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_an_update_leaves_in_one_round_only(seed, no_repeats, tmp_path, caplog):
    server = play_rounds(seed, RingsumMod(tmp_path, no_repeats=no_repeats))
    most = max(map(len, ciphertexts_by_update(server.fleet).values()))
    if no_repeats:
        assert most == 1
    else:
        assert most > 1, "the server has nodes train the same update again"
        assert "decline with no_repeats" in caplog.text
    assert server.results
    for mean, uploads in server.results:
        for name, array in mean.items():
            updates = [answer.updates[0][name] for answer in uploads]
            np.testing.assert_allclose(array, np.mean(updates, 0), atol=1e-3)
    assert_nothing_in_clear(server.fleet)
