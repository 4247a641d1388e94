"""A trace is the function that Python computes, for every call that it serves, and it leaves nothing behind."""

import pickle
import threading
import time
from collections import namedtuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

import combdiff as cd

rng = np.random.default_rng(0)
X = np.array([0.5, -1.5, 2.0])


def test_one_trace_serves_every_pattern_of_a_loop():
    runs = []

    def huber(x):
        runs.append(None)
        total = 0.0
        for value in x:
            if abs(value) < 1:
                total += value**2 / 2
            else:
                total += abs(value) - 0.5
        return total + np.sum(x[x > 0] ** 2)

    gradient = cd.function(huber).grad("x")
    gradient(X)
    before = len(runs)
    for x in 2 * rng.normal(size=(30, 3)):
        assert_allclose(gradient(x), x.clip(-1, 1) + 2 * np.maximum(x, 0))
    assert len(runs) == before


def halved(x):
    while x > 1:
        x = x / 2
    return x**2


def test_one_trace_serves_every_pattern_of_a_filtered_sum():
    def body(x):
        return sum(np.log(v) for v in x if v < 2 if v > 0) + np.sum([v**2 for v in x if v < 0])

    function = cd.function(body)
    for x in rng.normal(size=(5, 6)):
        assert np.isclose(function(x), body(x))
    assert "assume" not in str(function)


def test_the_traces_of_a_while_loop_are_bounded_and_reused():
    f = cd.function(halved)
    for n in (*range(18), 17, 16):
        assert f(0.75 * 2.0**n) == 0.75**2
    assert len(f._family._known) == 16


def test_a_branch_sees_the_arithmetic_as_written():
    def body(x):
        while (1 + x) - 1 > 0:
            x = x / 256
        return x

    assert cd.function(body)(1.0) == body(1.0) > 0


def test_a_formula_says_when_it_holds():
    f = cd.function(halved)
    assert f.grad("x")(1.5) == 0.75
    text = str(f.grad("x"))
    assert text.count("assume") == 2 and "assumed" in f.grad("x").latex()
    printed = cd.loads(text).halved_grad_x.options(checks="full")
    assert printed(1.2) == pytest.approx(0.6)
    with pytest.raises(cd.CombdiffError, match="does not hold"):
        printed(3.0)
    for export in (f.source, lambda: pickle.dumps(local)):
        (local := cd.function(lambda x: halved(x)))(1.5)
        with pytest.raises(cd.CombdiffError, match="depends on the outcome") as caught:
            export()
        assert "while x > 1" in caught.value.place.text


def test_an_optimiser_crosses_branches():
    def body(x, centre=2.0):
        power = "square" if x[0] > 1 else "linear"
        return (x[0] - centre) ** 2 + (x[0] - centre) ** 4 if power == "square" else 8 - 6 * x[0]

    assert_allclose(cd.function(body).objective(x=np.zeros(1)).minimize().x, [2], atol=1e-4)


def test_a_failed_assertion_is_reported():
    text = "def f(x):\n    assert x[0] > 0, 'negative start'\n    return x @ x"
    exec(text, names := {})
    f = cd.function(names["f"])
    assert f(X) == X @ X
    with pytest.raises(cd.CombdiffError, match="negative start"):
        f(-X)


def test_what_an_arm_leaves_out_is_no_nan():
    f = cd.function(lambda x: sum(np.log(v) if v > 0 else 0.0 for v in x))
    assert_allclose(f.grad("x")(np.array([2.0, 0.0, -1.0])), [0.5, 0, 0])


class Recorder:
    def __init__(self):
        self.history, self.last = [], None

    def energy(self, x, fails):
        self.last = np.asarray(x) ** 2
        self.history.append(self.last)
        if fails:
            raise RuntimeError("on purpose")
        return self.last.sum()

    @cd.function
    def method(self, x):
        return self.energy(x, False)


@pytest.mark.parametrize("fails", [False, True])
def test_nothing_of_a_trace_stays_behind(fails):
    recorder, method = Recorder(), Recorder.energy
    f = cd.function(lambda x: recorder.energy(x, fails)).options(checks="none")
    try:
        assert f(X) == X @ X
    except cd.CombdiffError as error:
        assert fails and "on purpose" in str(error)
    assert vars(recorder) == {"history": [], "last": None} and Recorder.energy is method


def test_a_decorated_method():
    assert_allclose(Recorder().method.grad("x")(X), 2 * X)


def test_other_threads_see_plain_numpy():
    seen, asarray = [], np.asarray

    def look():
        seen.append((np.asarray is asarray, type(np.zeros(1)), type(Recorder().energy([1.0], False))))

    def body(x):
        thread = threading.Thread(target=look)
        thread.start()
        thread.join()
        return np.asarray(x).sum()

    cd.function(body)(X)
    assert set(seen) == {(True, np.ndarray, np.float64)}


def test_a_file_that_changed_is_not_believed(tmp_path):
    path = tmp_path / "model.py"
    path.write_text("def f(x):\n    return -x\n")
    exec(compile("def f(x):\n    return +x\n", str(path), "exec"), names := {})
    assert cd.function(names["f"]).options(checks="none")(2.0) == 2


class Suspicious:
    def __lt__(self, x):
        return x * (type(x) is np.ndarray)


@pytest.mark.parametrize("types", [{}, {"x": "real[N]"}])
@pytest.mark.parametrize(
    "body, message",
    [
        (lambda x: np.sum(Suspicious() < x), "it gives 0.0, and Python 1.0"),
        (lambda x: np.sum(x) * (time.perf_counter_ns() % 10**6), "another result each time"),
    ],
)
def test_a_trace_is_compared_with_the_body(body, message, types):
    f = cd.function(**types)(body)
    f.options(checks="none")(X)
    for call in (f.grad("x"), f):
        with pytest.raises(cd.CombdiffError, match=message):
            call(X)


def test_cancellation_is_no_difference():
    A = rng.normal(size=(3, 3))
    f = cd.function(x="real[N]", A="real[N, N] antisymmetric")(lambda x, A: x @ A @ x)
    assert f(1e6 * rng.normal(size=3), A - A.T) == 0


@pytest.mark.parametrize("types", [{}, {"x": "real[N]"}])
def test_the_body_sees_the_dtype_of_the_call(types):
    f = cd.function(**types)(lambda x: 0 * x + np.finfo((2 * x[1:]).dtype).eps)
    for dtype in (np.float64, np.float32, np.float64):
        assert_allclose(f(X.astype(dtype)), np.finfo(dtype).eps)


def test_integers_keep_their_meaning():
    same = cd.function(lambda x, i, j: np.where(i == j, x, 0))
    result = same(np.float32([1, 1]), np.array([20000001, 5]), np.array([20000000, 5]))
    assert result.dtype == np.float32 and list(result) == [0, 1]
    difference = cd.function(lambda x, a, b: x * (a - b))
    assert difference(1.0, np.uint8([5]), np.uint8([3])) == 2
    with pytest.raises(cd.CombdiffError, match="wrap around in uint8"):
        difference(1.0, np.uint8([3]), np.uint8([5]))
    assert difference(1.0, np.array([3]), np.array([5])) == -2


def test_integer_arguments_can_steer_python():
    f = cd.function(lambda x, pairs: sum(x[i] * x[j] ** 2 for i, j in pairs))
    for pairs in ([[0, 1], [1, 2]], [[2, 1], [0, -1]]):
        assert f(X, np.array(pairs)) == pytest.approx(sum(X[i] * X[j] ** 2 for i, j in pairs))


def test_extra_arguments():
    f = cd.function(
        lambda x, *args, scale=2.0, **named: scale * np.sum(x**3) * sum(args, named.get("shift", 1))
    )
    assert_allclose(f.grad()(X), 6 * X**2)
    assert_allclose(f.grad("x")(X, 1.0, 2.0, shift=0.5, scale=1.0), 10.5 * X**2)
    assert_allclose(f.hvp("x")(X, np.ones(3)), 12 * X)


def test_nested_parameters():
    Layer = namedtuple("Layer", "W b")

    @cd.function
    def loss(model, x):
        for layer in model["layers"]:
            x = layer.W @ x + layer.b
        return model["scale"] * np.sum(x ** model["power"]) if model["kind"] == "power" else 0.0

    W = rng.normal(size=(2, 3))
    model = {"layers": [Layer(W, np.ones(2))], "scale": 0.5, "power": 2.0, "kind": "power"}
    y = W @ X + 1
    value, (of_model, of_x) = loss.value_and_grad("model", "x")(model | {"power": 2}, X)
    assert_allclose(of_model["layers"][0].W, np.outer(y, X))
    assert_allclose([value, of_model["scale"], *of_x], [y @ y / 2, y @ y, *(y @ W)])
    assert of_model["kind"] is None
    squares = cd.function(lambda parts: sum(np.sum(part**2) for part in parts) ** 2)
    parts = (np.ones(2), np.ones((1, 1)))
    product = squares.hvp("parts")(parts, parts)
    assert isinstance(product, tuple) and product[0].tolist() == [36, 36]
    assert squares.hessian("parts")(parts)[0][1].shape == (2, 1, 1)
    assert squares.bind(parts=parts)() == 9
    assert cd.function(lambda rows: rows.sum())([X, X]) == 2 * X.sum()


def test_joins_on_joins_stay_short():
    def smoothed(x, steps):
        for _ in range(steps):
            x = np.concatenate([x[:1], (x[2:] + x[:-2]) / 2, x[-1:]])
        return np.sum(x)

    gradient, lengths = cd.function(smoothed).grad("x"), []
    for steps in (6, 12):
        assert_allclose(gradient(np.ones(9), steps), [smoothed(unit, steps) for unit in np.eye(9)])
        lengths.append(len(str(gradient)))
    assert lengths[1] < 3 * lengths[0]
