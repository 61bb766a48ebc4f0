"""`simulate` and `plan`, against NumPy's own averages."""

import sys
from types import SimpleNamespace

import ml_dtypes
import numpy as np
import pytest
import ringsum
from ringsum import RingsumWarning, RoundError

WEIGHTS = [1, 10, 1000, 37, 5]


def vectors(count=5, shape=3000, dtype=np.float32):
    return list(
        np.random.default_rng(1).uniform(-0.03, 0.03, (count, shape)).astype(dtype)
    )


def assert_mean(result, updates, weights=None):
    plain = np.average(np.array(updates, np.float64), 0, weights)
    assert np.abs(result.mean - plain).max() <= result.error_bound < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"policy": "strict", "finish": "key"},
        {"scheme": "ckks", "bits": 16, "clip": 0.5},
        {"error": 1e-4},
        {"preset": "paper-3"},
        {"output_client": 2, "precompute": True},
        {"min_roster": 5, "corrupt": 0.2, "lost": 0},
    ],
    ids=str,
)
def test_each_option_gives_the_weighted_mean(options):
    result = ringsum.simulate(vectors(), weights=np.array(WEIGHTS), **options)
    assert_mean(result, vectors(), WEIGHTS)
    assert (result.roster, result.total_weight) == ([0, 1, 2, 3, 4], sum(WEIGHTS))
    for name in {"policy", "finish", "scheme", "bits", "clip"} & set(options):
        assert result[name] == options[name]


def test_public_weights_sums_and_losses():
    result = ringsum.simulate(vectors(), public_weights=WEIGHTS, policy="strict")
    assert_mean(result, vectors(), WEIGHTS)
    total = ringsum.simulate([[1, 2], [10, 20], [-5, 2**20]], sum=True).mean
    assert total.tolist() == [6, 22 + 2**20] and total.dtype == np.int64
    result = ringsum.simulate(vectors(7), drop={1: "upload", 2: "finish"})
    assert result.roster == [0, 2, 3, 4, 5, 6]
    assert_mean(result, np.delete(vectors(7), 1, 0))
    with pytest.raises(RoundError, match="too many clients were lost"):
        ringsum.simulate(vectors(3), drop=["0@upload"])


def checkpoint(client):
    rng = np.random.default_rng(client)
    return {
        "z.weight": rng.normal(size=(4, 3)).astype(np.float32).T,
        "a.half": rng.normal(size=5).astype(np.float16),
        "brain": rng.normal(size=(2, 2)).astype(ml_dtypes.bfloat16),
        "running_var": rng.uniform(900, 1000, 6)[::2].astype(">f8"),
        "scalar": np.float32(client),
        "empty": np.zeros((0, 3)),
        "steps": np.array(100_000 + 3 * client),
        "mask": np.array([True, False, client > 0]),
        "ünïcode/名": np.array([client, 255], np.uint8),
    }


@pytest.mark.parametrize("deltas", [False, True])
def test_a_checkpoint_keeps_its_order_shapes_and_types(deltas):
    updates = [checkpoint(client) for client in range(3)]
    metrics = [{"loss": np.float32(client), "big": 1e5} for client in range(3)]
    options = (
        {"model": checkpoint(9), "deltas": True} if deltas else {"keep_types": True}
    )
    result = ringsum.simulate(
        updates, metrics=metrics, clip={"*": 20, "*_var": 2000}, **options
    )
    assert list(result.mean) == list(updates[0])
    for name, array in result.mean.items():
        assert type(array) is np.ndarray and array.flags.writeable
        like = updates[0][name]
        assert (array.shape, array.dtype.name) == (like.shape, like.dtype.name)
        plain = np.mean([update[name].astype(float) for update in updates], 0)
        assert np.all(
            np.abs(array.astype(float) - plain) <= result.error_bounds[name] + 1e-12
        )
    assert result.mean["steps"] == 100_003
    assert result.metrics == pytest.approx({"loss": 1, "big": 1e5})


@pytest.mark.parametrize("container", [list, tuple])
def test_a_list_of_twelve_keeps_its_order(container):
    updates = [container(np.full(2, i / 4 + c) for i in range(12)) for c in range(3)]
    mean = ringsum.simulate(updates).mean
    assert type(mean) is container
    np.testing.assert_allclose(
        [array[0] for array in mean], np.arange(12) / 4 + 1, atol=1e-5
    )


def nested(x):
    layers = [{"kernel": np.full((2, 3), x), "bias": np.full(3, -x)} for _ in range(11)]
    return {
        "params": {"layers": layers, "scale": x, "empty": {}},
        "moments": (np.full(2, x), [np.full(1, x), np.full(4, 2 * x)]),
    }


def assert_same_tree(ours, theirs):
    if not isinstance(theirs, dict | list | tuple):
        return np.testing.assert_allclose(ours, theirs, atol=1e-5, strict=True)
    assert type(ours) is type(theirs) and len(ours) == len(theirs)
    keys = list(theirs) if isinstance(theirs, dict) else range(len(theirs))
    assert not isinstance(theirs, dict) or list(ours) == keys
    for key in keys:
        assert_same_tree(ours[key], theirs[key])


@pytest.mark.parametrize("make", [nested, lambda x: [[nested(x)], np.full(2, x)]])
def test_nested_dicts_and_lists_come_back_in_their_shape(make):
    assert_same_tree(ringsum.simulate(map(make, (0.0, 1.0, 2.0))).mean, make(1.0))


def test_an_inner_list_that_numpy_can_stack_stays_one_tensor():
    mean = ringsum.simulate([{"rows": [np.ones(2), np.zeros(2)]}] * 3).mean
    assert mean["rows"].shape == (2, 2)


class Int32:
    """A scalar of JAX or PyTorch, which cannot be compared with what its type does not hold."""

    def __init__(self, value):
        self.value = value

    def item(self):
        return self.value

    __int__ = item

    def __lt__(self, other):
        return self.value < np.int32(other)

    def __ge__(self, other):
        return self.value >= np.int32(other)


def test_a_weight_may_be_a_narrow_scalar_of_any_framework():
    weights = [Int32(5), np.uint8(200), np.array(7, np.int16), np.float16(3)]
    assert ringsum.simulate(vectors(4), weights=weights).total_weight == 215


def test_a_result_lists_its_fields_and_prints_briefly():
    updates = [{"w": np.ones((2, 3), np.float32), "b": np.ones(3)}] * 3
    result = ringsum.simulate(updates, metrics=[{"loss": 0.25}] * 3)
    assert "total_weight" in result and "epsilon" not in result
    assert dict(result) == vars(result)
    assert repr(result) == (
        "Result(mean=<9 values in 2 tensors>, roster=<3 clients>, total_weight=3, "
        f"error_bound={result.error_bound:.3g}, metrics={{'loss': 0.25}})"
    )


class Exported:
    """A tensor that offers DLPack alone."""

    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = (
            array.__dlpack__,
            array.__dlpack_device__,
        )


class OnDevice:
    def __array__(self, *args, **kwargs):
        raise TypeError("can't convert cuda:0 device type tensor to numpy")


def test_tensors_of_other_frameworks_are_taken():
    a, b, c = vectors(3)
    assert_mean(ringsum.simulate([Exported(a), memoryview(b), c]), [a, b, c])
    with pytest.raises(
        TypeError, match="update 1: tensor 'w' is not an array on the CPU: .*cuda"
    ):
        ringsum.simulate([{"w": a}, {"w": OnDevice()}, {"w": c}])


class Tensor:
    """As much of PyTorch's as the package uses."""

    def __init__(self, array, dtype=None, requires_grad=False):
        self.array, self.dtype, self.requires_grad = (
            array,
            dtype or array.dtype.name,
            requires_grad,
        )

    def detach(self):
        return Tensor(self.array, self.dtype)

    def view(self, dtype):
        return Tensor(self.array, dtype)

    def numpy(self, *args, **kwargs):
        assert not self.requires_grad and self.dtype != "bfloat16"
        return self.array

    __array__ = numpy


def test_torch_tensors_come_back_as_such(monkeypatch):
    torch = SimpleNamespace(
        Tensor=Tensor, from_numpy=Tensor, bfloat16="bfloat16", int16="int16"
    )
    monkeypatch.setitem(sys.modules, "torch", torch)

    def state_dict(x):
        bits = np.array([x], ml_dtypes.bfloat16).view(np.int16)
        return {
            "w": Tensor(np.array([x]), requires_grad=True),
            "b": Tensor(bits, "bfloat16"),
        }

    mean = ringsum.simulate([state_dict(x) for x in (1.0, 2.0, 4.5)]).mean
    assert mean["w"].array == pytest.approx([2.5])
    assert (mean["b"].dtype, mean["b"].array.view(ml_dtypes.bfloat16)[0]) == (
        "bfloat16",
        2.5,
    )


def test_bfloat16_is_widened_where_numpy_has_none(monkeypatch):
    updates = [np.array(x, ml_dtypes.bfloat16) for x in (-1, -2, -4.5)]
    monkeypatch.setitem(sys.modules, "ml_dtypes", None)
    mean = ringsum.simulate(updates).mean
    assert (mean.dtype, mean.shape, mean) == (np.float32, (), -2.5)


def test_clipping_warns_at_the_callers_line():
    with pytest.warns(RingsumWarning) as caught:
        result = ringsum.simulate([[0.0, 1.0], [0.0, 1.0], [20.0, 1.0]])
    assert "update 2" in str(caught[0].message) and "`clip" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert result.clipped == 1 and result.mean == pytest.approx([8 / 3, 1], abs=1e-5)


@pytest.mark.parametrize("deltas", [False, True])
@pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16])
def test_a_change_that_the_models_type_rounds_away_is_told(dtype, deltas):
    def simulate(value):
        updates = [np.full(100, value, np.float32)] * 3
        return ringsum.simulate(updates, model=np.ones(100, dtype), deltas=deltas)

    with pytest.warns(
        RingsumWarning, match="largest change is 3.0e-4; give it a wider"
    ):
        simulate(1.0003)
    # Neither a tensor that is frozen nor one that learns gets a warning.
    assert simulate(1.0).mean[0] == 1
    assert simulate(1.1).mean[0] > 1.09


GOOD = np.ones(3)


@pytest.mark.parametrize(
    ("updates", "options", "error", "said"),
    [
        ([], {}, ValueError, "no updates"),
        ([GOOD] * 2, {}, ValueError, "3"),
        ({"w": GOOD}, {}, TypeError, "not a dict"),
        ([GOOD, GOOD, np.ones(4)], {}, ValueError, r"update 2.*\(4,\)"),
        ([GOOD, [1.0, np.nan, 1.0], GOOD], {}, ValueError, r"update 1.*\[1\] is NaN"),
        ([{"a": GOOD}, {"b": GOOD}, {"a": GOOD}], {}, ValueError, "update 1"),
        ([{}] * 3, {}, ValueError, "update 0: there are no tensors"),
        ([{1: GOOD}] * 3, {}, TypeError, "name is a string"),
        ([{"w": {"x": None}}] * 3, {}, TypeError, "'w/x' holds object"),
        ([{"w": {"x": GOOD}, "w/x": GOOD}] * 3, {}, ValueError, "two tensors have"),
        ([GOOD * 1j] * 3, {}, TypeError, "holds complex128"),
        ([None] * 3, {}, TypeError, "holds object"),
        ([[[1.0], [1.0, 2.0]]] * 3, {}, TypeError, "not an array"),
        ([np.ma.masked_less([1.0, -1.0], 0)] * 3, {}, ValueError, "masked"),
        ([[2**40]] * 3, {}, ValueError, "bits=42"),
        ([GOOD] * 3, {"weights": [1, 2]}, ValueError, "2 weights"),
        ([GOOD] * 3, {"weights": []}, ValueError, "empty"),
        ([GOOD] * 3, {"weights": [1, 0.5, 1]}, ValueError, "whole number"),
        ([GOOD] * 3, {"weights": [1, -1, 1]}, ValueError, "whole number"),
        ([GOOD] * 3, {"weights": [1, np.nan, 1]}, ValueError, "whole number"),
        ([GOOD] * 3, {"clip": np.inf}, ValueError, "clip must be finite"),
        ([GOOD] * 3, {"clip": 0}, ValueError, "clip"),
        ([GOOD] * 3, {"clip": {"w": 1}}, ValueError, "matches no tensor"),
        ([GOOD] * 3, {"bits": "16"}, TypeError, "bits: invalid type"),
        ([GOOD] * 3, {"policy": "lax"}, ValueError, "policy: .*resilient"),
        ([GOOD] * 3, {"clipp": 1}, TypeError, "unexpected keyword argument 'clipp'"),
        ([GOOD] * 3, {"deltas": True}, ValueError, "`model`"),
        ([GOOD] * 3, {"drop": {0: "lunch"}}, ValueError, "phases are"),
    ],
)
def test_bad_input_is_named(updates, options, error, said):
    with pytest.raises(error, match=said):
        ringsum.simulate(updates, **options)


def test_a_plan_is_what_a_round_then_has():
    plan = ringsum.plan(5, like=vectors()[0], max_weight=1000, finish="key")
    result = ringsum.simulate(vectors(), weights=WEIGHTS, finish="key")
    for field in ("n", "q_bits", "neighbours", "threshold", "values"):
        assert plan[field] == result[field]
    assert plan.upload_bytes <= result.upload_bytes < 1.2 * plan.upload_bytes
    assert ringsum.plan(clients=32, values=10**6, error=1.5e-4, finish="key").n == 1024
    with pytest.warns(RingsumWarning, match="weak"):
        ringsum.plan(100, 10, corrupt=0, lost=0)
    with pytest.raises(TypeError, match="exactly one of like, values"):
        ringsum.plan(5)
