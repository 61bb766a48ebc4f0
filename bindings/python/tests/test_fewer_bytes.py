"""`compress` and `send_as`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import ringsum
from processes import PATIENCE


def test_a_compressed_mean_keeps_its_bound_and_integers_stay_exact():
    rng = np.random.default_rng(1)
    updates = [{"w": rng.uniform(-8, 8, 5000), "n": np.array(7 * i)} for i in range(5)]
    result = ringsum.simulate(updates, compress=True, error=1e-3, keep_types=True)
    plain = np.mean([update["w"] for update in updates], 0)
    assert np.abs(result.mean["w"] - plain).max() <= result.error_bound <= 1e-3
    assert result.mean["n"] == 14 and result.sent_bits < result.q_bits
    with pytest.raises(ValueError, match="`compress` drops"):
        ringsum.simulate(updates, compress=True)


def test_trainers_get_a_rounded_copy_in_f32_and_the_server_keeps_the_rest(tmp_path):
    model = np.linspace(1, 2, 999, dtype=np.float32)

    def take_part(client):
        seen = []
        with client:
            for round in client.rounds(3):
                seen.append(round.model)
                round.submit(round.model + np.float32(1e-4))
        return seen[0]

    options = {"deltas": True, "send_as": "f16", "clip": 1e-3, "deadline": PATIENCE}
    with ringsum.Server(tmp_path / "state") as server, ThreadPoolExecutor(3) as pool:
        paths = server.enroll("c", count=3, dir=tmp_path)
        clients = pool.map(
            take_part, [ringsum.Client(server.address, p) for p in paths]
        )
        *_, last = server.rounds(3, model, **options)
        for first in clients:
            assert first.dtype == np.float32
            assert np.array_equal(first, model.astype(np.float16))
    np.testing.assert_allclose(last.mean, model + 3e-4, atol=1e-6)


def test_a_plan_has_the_download_and_suggests_keywords():
    full = ringsum.plan(32, 100_000)
    half = ringsum.plan(32, 100_000, deltas=True, send_as="bf16")
    assert full.download_bytes - half.download_bytes == pytest.approx(200_000, abs=200)
    assert any('`send_as="f16"`' in suggestion for suggestion in full.suggestions)
