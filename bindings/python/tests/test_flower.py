"""Flower apps on a grid in this process, each against the same app in clear."""

import io
import itertools
import json
import multiprocessing
import struct
from concurrent.futures import ProcessPoolExecutor

import cloudpickle
import numpy as np
import pytest
import ringsum
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.clientapp.mod import fixedclipping_mod
from flwr.common import ndarrays_to_parameters
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.server import strategy as legacy
from flwr.serverapp import strategy as strategies
from flwr.serverapp.strategy import FedAvg
from flwr.supercore.task_identity import TaskIdentity
from local_grid import FIRST_NODE, RUN, LocalGrid
from ringsum.flower import RingsumMod, RingsumStrategy, RingsumWorkflow, ringsum_mod

NODES = 7
COUNTS = [51_234, 1, 4_321, 777, 60_001, 12_345, 9_876]
MODEL = {
    "weight": np.zeros((30, 20), np.float32),
    "bias": np.zeros(20),
    "batches": np.array(100),
}


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("FLWR_HOME", str(tmp_path))
    return tmp_path / "ringsum"


def record(arrays):
    return ArrayRecord({name: Array(np.asarray(a)) for name, a in arrays.items()})


def arrays(record):
    return {name: array.numpy() for name, array in record.items()}


def trained(model, node):
    rng = np.random.default_rng(node)
    moved = {
        k: (a / 2 + rng.uniform(-1, 1, a.shape)).astype(a.dtype)
        for k, a in model.items()
    }
    return moved | {"batches": model["batches"] + 10}


def loss(node):
    return 1234.5678 / (node + 1)


def client_app(mods, change=lambda node, content: None):
    app = ClientApp(mods=mods)

    def reply(message, context, **records):
        node = context.node_config["partition-id"]
        numbers = {
            "loss": loss(node),
            "by-class": [float(node), 0.5],
            "num-examples": COUNTS[node],
        }
        content = RecordDict({"metrics": MetricRecord(numbers), **records})
        change(node, content)
        return Message(content, reply_to=message)

    @app.train()
    def train(message, context):
        assert set(message.content) == {"arrays", "config"}
        model = trained(
            arrays(message.content["arrays"]), context.node_config["partition-id"]
        )
        return reply(message, context, arrays=record(model))

    app.evaluate()(reply)
    app.query()(reply)
    return app


def run(grid, rounds=1, strategy=None, **options):
    strategy = RingsumStrategy(strategy or FedAvg(fraction_evaluate=0), **options)
    return strategy.start(grid, record(MODEL), num_rounds=rounds)


def assert_mean_of(result, roster):
    weights = [COUNTS[node] for node in roster]
    for name, array in arrays(result.arrays).items():
        updates = [trained(MODEL, node)[name] for node in roster]
        np.testing.assert_allclose(
            array, np.average(updates, 0, weights), rtol=0, atol=5e-6
        )
    expected = np.average([loss(node) for node in roster], weights=weights)
    assert result.train_metrics_clientapp[1]["loss"] == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize(
    ("options", "exchanges"),
    [
        ({}, 4),
        ({"finish": "key"}, 4),
        ({"policy": "strict"}, 3),
        ({"deltas": True, "clip": {"*": 2, "bias": 1.5}}, 4),
        ({"error": 1e-6}, 4),
    ],
)
def test_a_round_gives_the_weighted_mean_in_one_exchange_a_phase(options, exchanges):
    grid = LocalGrid(client_app([ringsum_mod]), NODES)
    result = run(grid, **options)
    assert_mean_of(result, range(NODES))
    assert list(result.arrays) == list(MODEL)
    # One more ends the run, and has the nodes erase the last round.
    assert grid.exchanges == exchanges + 1


@pytest.mark.parametrize("name", ["FedAvg", "FedProx", "FedAvgM", "FedYogi"])
def test_training_and_evaluation_match_the_same_strategy_in_clear(name):
    def make():
        return getattr(strategies, name)(
            **{"FedAvgM": {"server_momentum": 0.5}}.get(name, {})
        )

    grid = LocalGrid(client_app([ringsum_mod]), NODES)
    private = run(grid, 3, make(), bits=30)
    assert grid.exchanges == 3 * (4 + 4) + 1
    plain = make().start(LocalGrid(client_app([]), NODES), record(MODEL), num_rounds=3)
    for key, array in arrays(plain.arrays).items():
        # Only in private is the mean of a counter rounded.
        error = 0.5 if key == "batches" else 1e-4
        np.testing.assert_allclose(private.arrays[key].numpy(), array, atol=error)
    for kind in ("train_metrics_clientapp", "evaluate_metrics_clientapp"):
        for number in (1, 2, 3):
            ours, theirs = getattr(private, kind)[number], getattr(plain, kind)[number]
            assert set(ours) == {"loss", "by-class"}
            assert all(
                ours[key] == pytest.approx(theirs[key], abs=1e-6) for key in ours
            )


def test_a_loop_of_ones_own_needs_no_start():
    grid, strategy = (
        LocalGrid(client_app([ringsum_mod]), NODES),
        RingsumStrategy(FedAvg()),
    )
    messages = strategy.configure_train(1, record(MODEL), ConfigRecord(), grid)
    mean, _ = strategy.aggregate_train(1, grid.send_and_receive(messages))
    assert grid.exchanges == 4
    expected = np.average(
        [trained(MODEL, node)["bias"] for node in range(NODES)], 0, COUNTS
    )
    np.testing.assert_allclose(mean["bias"].numpy(), expected, atol=5e-6)


@pytest.mark.parametrize("silent_from", [1, 2, 3, 4])
def test_a_node_lost_in_any_exchange_is_survived(silent_from):
    grid = LocalGrid(client_app([ringsum_mod]), NODES)
    grid.answers = lambda node, exchange: node != 4 or exchange < silent_from
    uploaded = silent_from == 4
    assert_mean_of(run(grid), [node for node in range(NODES) if node != 4 or uploaded])
    assert grid.exchanges == 4 + uploaded + 1


def test_too_many_losses_leave_the_model_alone_and_the_next_round_works(caplog):
    grid = LocalGrid(client_app([ringsum_mod]), NODES)
    grid.answers = lambda node, exchange: node > 3 or exchange != 3
    result = run(grid, 2)
    assert "too many clients were lost" in caplog.text
    assert list(result.train_metrics_clientapp) == [2]
    result.train_metrics_clientapp[1] = result.train_metrics_clientapp[2]
    assert_mean_of(result, range(NODES))


@pytest.mark.parametrize("is_random", [False, True])
def test_a_round_whose_sum_may_be_open_is_not_run_again_unasked(is_random):
    grid = LocalGrid(client_app([ringsum_mod]), NODES)
    grid.answers = lambda node, exchange: (node, exchange) != (0, 3)
    if is_random:
        result = run(grid, 2, policy="strict", training_is_random=True)
        assert list(result.train_metrics_clientapp) == [2]
    else:
        with pytest.raises(ringsum.RoundError, match="would give that one away"):
            run(grid, 2, policy="strict")
        assert grid.exchanges == 3 + 1


def test_one_model_is_evaluated_by_one_roster_only():
    grid = LocalGrid(client_app([ringsum_mod]), NODES)
    # Node 0 misses the first round. Node 1 misses the upload of the third, which ends there.
    grid.answers = lambda node, exchange: (node, exchange) not in [(0, 1), (1, 11)]
    metrics = run(grid, 4, FedAvg(fraction_train=0)).evaluate_metrics_clientapp
    assert list(metrics) == [1, 2, 4] and grid.exchanges == 4 + 4 + 3 + 4 + 1
    expected = np.average([loss(node) for node in range(1, NODES)], weights=COUNTS[1:])
    assert [each["loss"] for each in metrics.values()] == pytest.approx([expected] * 3)


@pytest.mark.parametrize("options", [{}, {"no_clip_counts": False}])
def test_a_node_that_clips_is_not_counted_since_the_count_is_weighted(options, caplog):
    def change(node, content):
        if node == 2:
            content["arrays"].update(record({"bias": np.eye(20)[0] * 9}))

    run(LocalGrid(client_app([ringsum_mod], change), NODES), **options)
    said = [r.message for r in caplog.records if "clip" in r.message]
    assert "the reply" in said[0], "the node's owner is told"
    assert len(said) == 1 + bool(options)


def test_a_function_of_ones_own_for_metrics_gets_a_warning(caplog):
    RingsumStrategy(FedAvg())
    assert "a sum or a maximum" not in caplog.text
    RingsumStrategy(
        FedAvg(evaluate_metrics_aggr_fn=lambda replies, key: MetricRecord())
    )
    assert "a sum or a maximum" in caplog.text


def fail(content):
    raise RuntimeError("patient 4711")


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (fail, "could not make its update"),
        (lambda c: c["arrays"].update(record({"bias": np.full(20, np.nan)})), "is NaN"),
        (lambda c: c["arrays"].update(record({"bias": np.zeros(21)})), "(21,)"),
        (lambda c: c["metrics"].update({"num-examples": 100_001}), "max_weight"),
        (lambda c: c["metrics"].update({"num-examples": 0}), "weight is 0"),
        (lambda c: c["metrics"].update({"num-examples": 0.5}), "a whole number"),
        (lambda c: c["metrics"].update({"loss": float("nan")}), "has no mean"),
        (lambda c: c["metrics"].update({"mine": 4711}), "and most have"),
        (lambda c: c["metrics"].update({"by-class": [0.0] * 64}), "raise max_metrics"),
    ],
)
def test_a_node_with_a_bad_reply_is_left_out_and_its_data_stays(change, said, caplog):
    grid = LocalGrid(
        client_app([ringsum_mod], lambda n, c: n == 2 and change(c)), NODES
    )
    notes = []
    grid.tap = lambda message, reply: notes.append(repr(reply.content["ringsum.note"]))
    assert_mean_of(run(grid), [node for node in range(NODES) if node != 2])
    assert said in caplog.text
    assert "4711" not in "".join(notes)


def what_shows(replies):
    """Which of the nodes' updates, counts and metrics can be found in these messages."""
    wire = [message_to_proto(reply).content.SerializeToString() for reply in replies]

    def varint(n):
        return bytes([n]) if n < 128 else bytes([n & 127 | 128]) + varint(n >> 7)

    def shows(*encodings):
        return any(encoded in message for encoded in encodings for message in wire)

    found = set()
    for node in range(NODES):
        values = trained(MODEL, node)["weight"].ravel()[:4]
        quantised = np.rint(values.astype(float) * 2**21 / 8).astype("<i4")
        if shows(values.tobytes(), values.astype("<f8").tobytes(), quantised.tobytes()):
            found.add("update")
        count = COUNTS[node]
        if count > 9999 and shows(
            b"num-examples\x12\x04\x10" + varint(count), b"%d" % count
        ):
            found.add("count")
        if shows(struct.pack("<d", loss(node)), repr(loss(node)).encode()):
            found.add("metric")
    for reply in replies:
        if any(
            "num-examples" in each for each in reply.content.metric_records.values()
        ):
            found.add("count")
    return found


def test_no_message_to_the_server_holds_an_update_a_count_or_a_metric():
    def add_text(node, content):
        content["about"] = ConfigRecord({"loss": str(loss(node))})

    def replies_to(strategy, mods):
        grid, replies = LocalGrid(client_app(mods, add_text), NODES), []
        grid.tap = lambda message, reply: replies.append(reply)
        assert_mean_of(strategy.start(grid, record(MODEL), num_rounds=1), range(NODES))
        return replies

    assert what_shows(replies_to(FedAvg(), [])) == {"update", "count", "metric"}
    replies = replies_to(RingsumStrategy(FedAvg(), finish="key"), [ringsum_mod])
    assert what_shows(replies) == set()
    outlines, sizes = set(), set()
    for index, reply in enumerate(replies):
        assert set(reply.content) == {"ringsum.parcel", "ringsum.note"}
        outlines.add(reply.content["ringsum.note"]["outline"])
        parcel = reply.content["ringsum.parcel"]["frames"].data
        sizes.add((index // NODES, len(parcel)))
        if len(parcel) > 4000:
            bits = np.unpackbits(np.frombuffer(parcel, np.uint8))
            assert abs(bits.mean() - 0.5) < 0.02, "an upload looks random"
    assert len(sizes) == 4 + 4 + 1, "in each exchange, all replies have one size"
    fields = [["by-class", 2], ["loss", "number"], ["num-examples", "weight"]]
    metrics = ["metrics", "metrics", fields]
    assert outlines == {
        "",
        json.dumps([metrics]),
        json.dumps([["arrays", "arrays", []], metrics]),
    }


def test_a_node_refuses_to_train_or_evaluate_in_clear():
    grid = LocalGrid(client_app([ringsum_mod]), 1)
    content = RecordDict({"arrays": record(MODEL), "config": ConfigRecord()})
    kinds = ("train", "evaluate", "query")
    replies = grid.send_and_receive(
        Message(content, FIRST_NODE, kind) for kind in kinds
    )
    assert [reply.has_error() for reply in replies] == [True, True, False]
    assert "does not answer train in clear" in replies[0].error.reason


def test_evaluation_can_stay_in_clear_if_both_sides_say_so():
    grid = LocalGrid(client_app([RingsumMod(private_evaluation=False)]), NODES)
    result = run(grid, strategy=FedAvg(), private_evaluation=False)
    assert grid.exchanges == 4 + 1 + 1
    assert "loss" in result.evaluate_metrics_clientapp[1]


def test_a_node_keeps_its_floors_and_can_clamp():
    with pytest.raises(ringsum.RoundError, match="no round has trained.*less privacy"):
        run(LocalGrid(client_app([RingsumMod(min_roster=5)]), NODES))
    result = run(LocalGrid(client_app([RingsumMod(clamp=True)]), NODES), max_weight=1)
    expected = np.mean([trained(MODEL, node)["bias"] for node in range(NODES)], 0)
    np.testing.assert_allclose(result.arrays["bias"].numpy(), expected, atol=5e-6)


def test_state_is_on_disk_before_each_reply_and_erased_at_the_end(state):
    grid, seen = LocalGrid(client_app([ringsum_mod]), NODES), []

    def tap(message, reply):
        if message.metadata.dst_node_id == FIRST_NODE:
            seen.append((message, reply, file.read_bytes()))

    file, grid.tap = state / f"7-{FIRST_NODE}.state", tap
    run(grid)
    assert file.stat().st_mode & 0o077 == 0
    assert not any(context.state for context in grid.contexts.values())

    def parcel_for(message):
        reply = grid.app(message, grid.contexts[FIRST_NODE])
        return reply.content["ringsum.parcel"]["frames"].data

    *exchanges, (_, _, erased) = seen
    for message, reply, stored in exchanges:
        sent = reply.content["ringsum.parcel"]["frames"].data
        file.write_bytes(stored)
        assert parcel_for(message) == sent, "the file alone gives the same bytes again"
        file.write_bytes(erased)
        assert len(parcel_for(message)) < 32 < len(sent)


def test_nodes_that_are_not_sampled_again_erase_their_round():
    grid, last = LocalGrid(client_app([ringsum_mod]), NODES), {}
    grid.tap = lambda message, reply: last.update(
        {message.metadata.dst_node_id: message}
    )
    run(grid, 4, FedAvg(fraction_train=0.6, fraction_evaluate=0))
    assert grid.exchanges == 4 * 4 + 1
    assert all(not message.content["ringsum.note"] for message in last.values())


@pytest.mark.parametrize(
    ("strategy", "said"),
    [
        ({}, "no round has trained.*needs 3 nodes.* sampled 2.*min_train_nodes"),
        ({"fraction_train": 0}, "no round has evaluated.*min_evaluate_nodes"),
    ],
)
def test_a_run_with_too_few_nodes_raises_and_names_the_option(strategy, said):
    with pytest.raises(ringsum.RoundError, match=said):
        run(LocalGrid(client_app([ringsum_mod]), 2), 3, FedAvg(**strategy))


def test_a_missing_mod_is_named_when_the_app_fails_on_the_parcel():
    with pytest.raises(ringsum.RoundError, match="check that ringsum_mod is the first"):
        run(LocalGrid(client_app([]), 3))


@pytest.mark.parametrize(
    ("metrics", "server_says", "node_says"),
    [
        ({"num-examples": 250_000}, "max_weight=100000", "its weight is 250000"),
        ({"loss": float("inf")}, "a metric that is not finite", "'loss' is inf"),
        ({"by-class": [0.0] * 100}, "101 metrics; raise max_metrics", "101 metrics"),
    ],
)
def test_the_server_names_the_option_and_only_the_node_the_value(
    metrics, server_says, node_says, caplog
):
    def change(node, content):
        if node == 2:
            content["metrics"].update(metrics)

    run(LocalGrid(client_app([ringsum_mod], change), NODES))
    (lost,) = [r.message for r in caplog.records if "was lost" in r.message]
    assert server_says in lost and "250000" not in lost
    assert node_says in caplog.text


def test_a_metric_at_its_limit_is_named_on_both_sides(caplog):
    def change(node, content):
        content["metrics"].update({"by-class": [0.0, 5e6]})

    run(LocalGrid(client_app([ringsum_mod], change), NODES))
    assert "the metric 'by-class[1]' is clipped" in caplog.text
    assert "the metric 'by-class[1]' is at its limit" in caplog.text


def test_a_pickled_app_does_whole_rounds_in_other_processes():
    app = client_app([RingsumMod(min_roster=4, no_repeats=True)])
    cloudpickle.loads(cloudpickle.dumps(ringsum_mod))
    pickled, spawn = cloudpickle.dumps(app), multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, spawn) as one,
        ProcessPoolExecutor(1, spawn) as other,
    ):
        # As in Flower's simulation engine, a node's messages go to any worker.
        workers = itertools.cycle([one, other])

        def elsewhere(message, context):
            sent = message_to_proto(message)
            reply = next(workers).submit(answer_pickled, pickled, sent, context)
            return message_from_proto(reply.result())

        result = run(LocalGrid(elsewhere, NODES), strategy=FedAvg(), min_roster=4)
    assert_mean_of(result, range(NODES))
    assert list(result.evaluate_metrics_clientapp) == [1]


def answer_pickled(app, message, context):
    TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = RUN, 1, 1
    return message_to_proto(
        cloudpickle.loads(app)(message_from_proto(message), context)
    )


def test_a_damaged_record_of_updates_stops_only_a_node_with_no_repeats(state, caplog):
    state.mkdir()
    (state / f"{FIRST_NODE}.sent").write_bytes(b"damaged")
    result = run(LocalGrid(client_app([RingsumMod(no_repeats=True)]), NODES))
    assert_mean_of(result, range(1, NODES))
    assert "is damaged" in caplog.text
    assert_mean_of(run(LocalGrid(client_app([ringsum_mod]), NODES)), range(NODES))


def test_a_missing_mod_is_named():
    app = ClientApp()
    app.train()(lambda message, context: Message(RecordDict(), reply_to=message))
    with pytest.raises(ringsum.RoundError, match="has no ringsum_mod"):
        run(LocalGrid(app, 3))


@pytest.mark.parametrize("least", [3, 5])
def test_a_strategy_that_would_sample_two_nodes_samples_enough(least):
    grid, asked = LocalGrid(client_app([ringsum_mod]), NODES), []
    grid.tap = lambda message, reply: grid.exchanges == 1 and asked.append(message)
    strategy = FedAvg(fraction_train=0.1, fraction_evaluate=0.1)
    result = run(grid, 2, strategy, min_roster=least)
    assert len(asked) == least
    assert list(result.train_metrics_clientapp) == [1, 2]
    assert list(result.evaluate_metrics_clientapp) == [1, 2]


def test_a_run_goes_on_if_its_third_node_comes_late():
    grid = LocalGrid(client_app([ringsum_mod]), NODES)
    looks = iter([2, 2])
    grid.get_node_ids = lambda: list(grid.contexts)[: next(looks, NODES)]
    result = run(grid, 2, FedAvg(fraction_train=0.1, fraction_evaluate=0))
    assert list(result.train_metrics_clientapp) == [2]


def stepping_app(mods, step):
    """An app whose update is `step(node, model)`, with equal weights."""
    app = ClientApp(mods=mods)

    @app.train()
    def train(message, context):
        node = context.node_config["partition-id"]
        update = record(step(node, arrays(message.content["arrays"])))
        content = {"arrays": update, "metrics": MetricRecord({"num-examples": 1})}
        return Message(RecordDict(content), reply_to=message)

    return app


@pytest.mark.parametrize("deltas", [False, True])
@pytest.mark.parametrize(
    ("first", "replies"), [("f2", "f4"), ("f2", "f8"), ("f4", "f8"), ("f2", "f2")]
)
def test_a_mean_has_the_type_of_wider_replies_as_in_clear(first, replies, deltas):
    def step(node, model):
        return {"w": model["w"].astype(replies) + 3e-4, "kept": model["kept"]}

    def final(strategy, mods):
        model = record({"w": np.ones(2, first), "kept": np.ones(2, first)})
        return arrays(
            strategy.start(LocalGrid(stepping_app(mods, step), 4), model).arrays
        )

    plain = final(FedAvg(fraction_evaluate=0), [])
    strategy = RingsumStrategy(FedAvg(fraction_evaluate=0), deltas=deltas)
    for name, array in final(strategy, [ringsum_mod]).items():
        assert array.dtype == plain[name].dtype
        np.testing.assert_allclose(array, plain[name], rtol=0, atol=1e-5)


class Passing(strategies.Strategy):
    """A wrapper of the app's own."""

    def __init__(self, inner):
        self.inner = inner

    def summary(self):
        self.inner.summary()

    def configure_train(self, *args):
        return self.inner.configure_train(*args)

    def aggregate_train(self, *args):
        return self.inner.aggregate_train(*args)

    def configure_evaluate(self, *args):
        return self.inner.configure_evaluate(*args)

    def aggregate_evaluate(self, *args):
        return self.inner.aggregate_evaluate(*args)


@pytest.mark.parametrize("between", [lambda inner: inner, Passing])
@pytest.mark.parametrize("side", ["ServerSide", "ClientSide"])
@pytest.mark.parametrize(
    ("clipping", "arguments"),
    [("Fixed", (1.0, 0.1, NODES)), ("Adaptive", (0.1, NODES))],
)
def test_a_wrapper_for_differential_privacy_is_refused_outside(
    between, side, clipping, arguments
):
    wrapper = getattr(strategies, f"DifferentialPrivacy{side}{clipping}Clipping")
    strategy = wrapper(between(RingsumStrategy(FedAvg())), *arguments)
    grid = LocalGrid(client_app([ringsum_mod]), NODES)
    with pytest.raises(ValueError, match="RingsumStrategy goes outermost"):
        strategy.start(grid, record(MODEL))
    assert grid.exchanges == 0


def test_a_wrapper_of_ones_own_works_outside_with_a_warning(caplog):
    strategy = Passing(RingsumStrategy(FedAvg(fraction_evaluate=0)))
    grid = LocalGrid(client_app([ringsum_mod]), NODES)
    assert_mean_of(strategy.start(grid, record(MODEL), num_rounds=1), range(NODES))
    assert "Passing gets no replies" in caplog.text


@pytest.mark.parametrize("lost", [None, 0])
def test_clipping_on_the_nodes_works_inside_and_misses_a_lost_node(lost):
    def step(node, model):
        assert node != lost, "out of memory"
        return {"w": model["w"] + 1}

    grid = LocalGrid(stepping_app([ringsum_mod, fixedclipping_mod], step), 4)
    wrapper = strategies.DifferentialPrivacyClientSideFixedClipping(
        FedAvg(fraction_evaluate=0), 0.0, 0.1, 4
    )
    result = RingsumStrategy(wrapper).start(grid, record({"w": np.zeros(4)}), 1)
    if lost is None:
        assert np.linalg.norm(result.arrays["w"].numpy()) == pytest.approx(
            0.1, abs=1e-4
        )
    else:
        assert not result.arrays, "the noise would be too small for three nodes"


class OwnMedian(strategies.FedMedian):
    pass


@pytest.mark.parametrize(
    "strategy",
    [
        strategies.Krum(),
        strategies.Bulyan(),
        strategies.FedTrimmedAvg(),
        strategies.QFedAvg(0.1),
        strategies.FedXgbBagging(),
        OwnMedian(),
        strategies.DifferentialPrivacyServerSideFixedClipping(FedAvg(), 1.0, 1.0, 3),
        strategies.DifferentialPrivacyClientSideFixedClipping(OwnMedian(), 1.0, 1.0, 3),
    ],
    ids=lambda strategy: type(strategy).__name__,
)
def test_a_strategy_that_needs_single_updates_is_refused(strategy):
    with pytest.raises(ValueError, match="needs single updates: it "):
        RingsumStrategy(strategy)


@pytest.mark.parametrize(
    ("options", "error", "said"),
    [
        ({"policy": "trustee"}, ValueError, "no way to trustees"),
        ({"output_client": "a"}, ValueError, "needs the mean"),
        ({"upload_deadline": 3}, ValueError, "timeout"),
        ({"like": record(MODEL), "deltas": True}, ValueError, "leave out like"),
        ({"finish": "soon"}, ValueError, "finish"),
        ({"cilp": 3}, TypeError, "cilp"),
    ],
)
def test_options_that_flower_cannot_carry_are_refused(options, error, said):
    for make in (RingsumWorkflow, lambda **given: RingsumStrategy(FedAvg(), **given)):
        with pytest.raises(error, match=said):
            make(**options)


class LegacyClient(NumPyClient):
    def __init__(self, node):
        self.node = node

    def get_parameters(self, config):
        return list(MODEL.values())

    def fit(self, parameters, config):
        model = trained(dict(zip(MODEL, parameters)), self.node)
        metrics = {"loss": loss(self.node) * config["scale"], "name": "kept here"}
        return (
            [np.asarray(array) for array in model.values()],
            COUNTS[self.node],
            metrics,
        )

    def evaluate(self, parameters, config):
        return loss(self.node), COUNTS[self.node], {"loss": 1.0}


def run_legacy(mods, workflow, tap=lambda message, reply: None):
    def weighted(results):
        counts, losses = zip(*[(count, metrics["loss"]) for count, metrics in results])
        return {"loss": np.average(losses, weights=counts), "count": sum(counts)}

    def client_fn(context):
        return LegacyClient(context.node_config["partition-id"]).to_client()

    strategy = legacy.FedAvg(
        initial_parameters=ndarrays_to_parameters(list(MODEL.values())),
        on_fit_config_fn=lambda number: {"scale": number},
        fit_metrics_aggregation_fn=weighted,
        inplace=False,
    )
    grid = LocalGrid(ClientApp(client_fn, mods), NODES)
    grid.tap = tap
    context = grid.run_legacy(strategy, workflow, rounds=2)
    assert context.strategy is strategy
    return grid, context


def test_the_legacy_workflow_matches_flowers_own_and_shows_nothing():
    replies = []
    grid, private = run_legacy(
        [ringsum_mod], RingsumWorkflow(), lambda m, r: replies.append(r)
    )
    assert grid.exchanges == 2 * (4 + 4) + 1
    assert what_shows(replies) == set()
    _, plain = run_legacy([], None)
    for ours, theirs in zip(
        *(c.state["parameters"].values() for c in (private, plain))
    ):
        ours, theirs = (np.load(io.BytesIO(array.data)) for array in (ours, theirs))
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    ours, theirs = private.history, plain.history
    assert len(ours.losses_distributed) == 2
    np.testing.assert_allclose(
        ours.losses_distributed, theirs.losses_distributed, atol=1e-4
    )
    for name in ("loss", "count"):
        fits = (history.metrics_distributed_fit[name] for history in (ours, theirs))
        np.testing.assert_allclose(*fits, atol=1e-6)


def legacy_grid(nodes):
    def client_fn(context):
        return LegacyClient(context.node_config["partition-id"]).to_client()

    return LocalGrid(ClientApp(client_fn, [ringsum_mod]), nodes)


def legacy_strategy(**options):
    return legacy.FedAvg(
        initial_parameters=ndarrays_to_parameters(list(MODEL.values())),
        on_fit_config_fn=lambda number: {"scale": number},
        inplace=False,
        **options,
    )


def test_the_legacy_workflow_samples_enough_or_raises():
    strategy = legacy_strategy(fraction_fit=0.1, fraction_evaluate=0.1)
    history = legacy_grid(NODES).run_legacy(strategy, RingsumWorkflow(), 2).history
    assert len(history.losses_distributed) == 2
    with pytest.raises(
        ringsum.RoundError, match="no round has trained.*min_fit_clients"
    ):
        legacy_grid(2).run_legacy(legacy_strategy(), RingsumWorkflow(), 2)


def test_the_legacy_workflow_refuses_clipping_on_the_server_at_any_depth():
    inner, wrapped = (
        legacy.DifferentialPrivacyServerSideFixedClipping(legacy_strategy(), 1, 1, 3)
        for _ in range(2)
    )
    outer = legacy.DifferentialPrivacyClientSideFixedClipping(wrapped, 1, 1, 3)
    for strategy in (inner, outer):
        grid = legacy_grid(3)
        with pytest.raises(ValueError, match="clips each update on the server"):
            grid.run_legacy(strategy, RingsumWorkflow())
        assert grid.exchanges == 0


@pytest.mark.parametrize("is_private", [True, False])
def test_a_node_gives_its_parameters_only_if_it_was_told_to(is_private):
    mod = RingsumMod(private_parameters=is_private)
    grid = LocalGrid(ClientApp(lambda context: LegacyClient(0).to_client(), [mod]), 1)
    content = RecordDict({"getparametersins.config": ConfigRecord()})
    (reply,) = grid.send_and_receive([Message(content, FIRST_NODE, "get_parameters")])
    assert reply.has_error() == is_private
    assert not is_private or "initial_parameters" in reply.error.reason
