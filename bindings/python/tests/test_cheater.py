"""`ringsum.Client` against the aggregator that cheats, which `tests/src/cheater` describes."""

import os
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
import ringsum
from processes import PATIENCE

#: Private examples. Training overflows on the second for half of the cheater's models.
SAFE, OVERFLOWING = 10, 137
#: Each kind of device, on each link that it can use.
VICTIMS = [
    ("AmongNeighbours", "Tcp"),
    ("WithTrustee", "Tcp"),
    ("WithTrustee", "Http"),
    ("NeedsNoise", "Tcp"),
    ("NeedsNoise", "Http"),
]


@pytest.fixture
def cheat(tmp_path_factory):
    def run(seed, victim, rounds, submit, filter="ignore", **options):
        """Return in how many rounds any of an upload left, and all that the cheater saw."""
        credential = tmp_path_factory.mktemp("device") / "c.credential"
        program = Path(os.environ["RINGSUM_TEST_PROGRAMS"]) / "cheater"
        with (
            subprocess.Popen(
                [program, str(seed), *victim, credential],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            ) as cheater,
            warnings.catch_warnings(),
            np.errstate(all="ignore"),
        ):
            warnings.simplefilter("ignore")
            address = cheater.stdout.readline().strip()
            with ringsum.Client(address, credential, **options) as client:
                for round in client.rounds(rounds):
                    with warnings.catch_warnings():
                        warnings.simplefilter(filter)
                        submit(round)
            uploads, *seen = cheater.communicate(timeout=PATIENCE)[0].splitlines()
        return int(uploads), seen

    return run


def trainer(x, failures):
    """A step of least squares. Where that overflows, it goes wrong in one way after another."""

    def submit(round):
        w = np.asarray(round.model, np.float32)
        update = w - 0.01 * ((w * x - 1) * x)
        if np.isfinite(update).all():
            return round.submit(update)
        ways = [
            lambda: round.submit(None),
            lambda: round.submit({"other": w[:1], "names": w}),
            lambda: round.submit(w, weight=float("nan")),
            lambda: round.submit(w, weight=0),
            lambda: None,
        ]
        failures.append(round.number)
        if len(failures) % 2:
            return round.submit(update)
        return ways[len(failures) // 2 % len(ways)]()

    return submit


@pytest.mark.parametrize(
    "options", [{}, {"keep_result": False}, {"filter": "error"}], ids=str
)
@pytest.mark.parametrize("victim", VICTIMS[3:], ids=str)
def test_under_noise_a_client_whose_training_fails_looks_like_any_other(
    cheat, victim, options
):
    sound, failing = [], []
    for seed in range(6):
        usual = cheat(seed, victim, 8, trainer(SAFE, sound), **options)
        other = cheat(seed, victim, 8, trainer(OVERFLOWING, failing), **options)
        assert usual == other
    assert not sound and len(failing) >= 10


def test_under_noise_a_result_has_the_updates_form_even_if_zeros_were_sent(cheat):
    forms = []

    def submit(round):
        update = (np.full_like(round.model, np.nan),)
        if result := round.submit(update, weight=[1, np.nan][len(forms) % 2]):
            forms.append(type(result.mean))

    cheat(0, ("NeedsNoise", "Tcp"), 16, submit)
    assert len(forms) >= 2 and set(forms) == {tuple}


def constant(round):
    """The same values in every round, in whatever type the model has."""
    model = np.asarray(round.model)
    round.submit(np.full(model.shape, 1.5, model.dtype))


@pytest.mark.parametrize("victim", VICTIMS, ids=str)
def test_a_client_that_is_asked_for_some_rounds_uploads_in_no_more(cheat, victim):
    for rounds in (1, 5):
        uploads = [cheat(seed, victim, rounds, constant)[0] for seed in range(4)]
        assert rounds / 2 < max(uploads) <= rounds


@pytest.mark.parametrize("victim", VICTIMS[:3], ids=str)
def test_with_no_repeats_an_update_leaves_once(cheat, victim):
    runs = [cheat(seed, victim, 8, constant, no_repeats=True) for seed in range(4)]
    assert max(uploads for uploads, _ in runs) == 1
    # By message, a client that declines says nothing.
    if "Tcp" in victim:
        assert all(any("leave: Repeat" in line for line in seen) for _, seen in runs)


def test_a_client_declines_every_model_but_the_one_that_it_has_trained_on(
    cheat, tmp_path
):
    np.save(tmp_path / "model.npy", np.full((1000, 3), 0.3))
    uploads, seen = cheat(
        0, ("WithTrustee", "Tcp"), 8, constant, trained_on=tmp_path / "model.npy"
    )
    assert uploads == 0 and any("leave: OtherModel" in line for line in seen)
