"""Frames and series are matched by their labels, against pandas' own alignment."""

import numpy as np
import pandas as pd
import pytest
import ringsum
from ringsum import RingsumWarning
from test_server import fleet  # noqa: F401 - a fixture

ROWS, COLUMNS = ["north", "south", "east"], ["age", "Dose", "dose", "weight"]


def frame(seed, rows=ROWS, columns=COLUMNS):
    """Random values, under the labels in a random order."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(-1, 1, (len(rows), len(columns))), rows, columns)
    return table.iloc[rng.permutation(len(rows)), rng.permutation(len(columns))]


def series(seed, labels=COLUMNS):
    return frame(seed, labels, ["share"])["share"]


def assert_aligned_mean(array, updates, like):
    """`array` is the mean of `updates`, in the order of `like`."""
    mean = (sum(updates) / len(updates)).reindex_like(like)
    assert type(array) is np.ndarray
    np.testing.assert_allclose(array, mean.to_numpy(), atol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        frame,
        series,
        lambda seed: frame(seed, pd.MultiIndex.from_product([["a", "b"], [1, 2]])),
        lambda seed: frame(seed, range(12), range(3)),
        lambda seed: (
            frame(seed, range(12)).sort_index() if seed % 2 else frame(seed, range(12))
        ),
        lambda seed: (
            frame(seed, range(12)) if seed % 2 else frame(seed, range(12)).sort_index()
        ),
        lambda seed: pd.Series([0.25, 0.75], [seed == 1, seed != 1]),
    ],
)
def test_labels_in_any_order_give_the_mean_in_the_order_of_the_first(make):
    updates = [make(seed) for seed in range(4)]
    assert_aligned_mean(ringsum.simulate(updates).mean, updates, updates[0])
    for deltas in (False, True):
        mean = ringsum.simulate(updates, model=make(9), deltas=deltas).mean
        assert_aligned_mean(mean, updates, make(9))


def test_each_frame_and_series_of_a_dict_or_a_list_is_matched():
    updates = [
        {"z": frame(seed), "a": series(seed), "n": np.ones(2)} for seed in range(3)
    ]
    by_name = ringsum.simulate(updates).mean
    by_place = ringsum.simulate([list(update.values()) for update in updates]).mean
    for place, name in enumerate("za"):
        own = [update[name] for update in updates]
        assert_aligned_mean(by_name[name], own, own[0])
        assert_aligned_mean(by_place[place], own, own[0])


def test_updates_match_each_other_where_the_first_or_the_model_has_no_labels():
    updates = [frame(seed) for seed in range(3)]
    mean = ringsum.simulate(updates, model=np.zeros((3, 4))).mean
    assert_aligned_mean(mean, updates, updates[0])
    plain = updates[0].to_numpy()
    for first in (plain, pd.DataFrame(plain)):
        mean = ringsum.simulate([first, *updates]).mean
        assert_aligned_mean(mean, [updates[0], *updates], updates[0])


@pytest.mark.parametrize(
    ("good", "bad", "said"),
    [
        (frame(0), frame(0).rename(columns={"age": "height"}), 'column . .*"height"'),
        (frame(0), frame(0).rename(index={"east": "west"}), 'row . .*"west"'),
        (pd.Series([1.0, 2.0]), pd.Series([1.0, 2.0], [1, 2]), 'label "1", but "0"'),
        (series(0, list("aab")).sort_index(), pd.Series(1.0, list("aba")), "each once"),
    ],
)
def test_other_labels_are_refused(good, bad, said):
    with pytest.raises(ValueError, match=f"update 2.*{said}"):
        ringsum.simulate([good, good, bad])


def test_each_client_gets_the_model_and_the_result_in_its_own_order(fleet):  # noqa: F811
    model, updates = frame(9), [frame(index) for index in range(4)]

    def step(index, round):
        assert_aligned_mean(round.model, [model], updates[index])
        # A plain array has the labels of `like`.
        return round.submit(updates[index] if index % 2 else updates[index].to_numpy())

    clients = [fleet.start(index, step, like=updates[index]) for index in range(4)]
    assert_aligned_mean(fleet.server.round(model, deltas=True).mean, updates, model)
    for client, own in zip(clients, updates, strict=True):
        assert_aligned_mean(client.result()[0].mean, updates, own)


def test_a_round_without_labels_is_warned_of(fleet, recwarn):  # noqa: F811
    def step(index, round):
        return round.submit(series(index) if index == 0 else np.ones(4))

    clients = fleet.start_all(step)
    fleet.server.round(values=4)
    assert all(client.result() for client in clients)
    assert "averaged by position" in str(recwarn.pop(RingsumWarning).message)


def test_a_server_that_reorders_the_labels_gets_no_update_twice(fleet, recwarn):  # noqa: F811
    def step(index, round):
        return round.submit(frame(index if index == 0 else 10 * round.number + index))

    clients = fleet.start_all(step, 2, no_repeats=True)
    rosters = [fleet.server.round(like=frame(seed)).roster for seed in (8, 9)]
    assert rosters == [list("abcd"), list("bcd")]
    assert clients[0].result()[1] is None
    assert "was sent in round 1" in str(recwarn.pop(RingsumWarning).message)
