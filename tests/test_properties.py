"""Random programs against a naive evaluator and finite differences. COMBDIFF_SEEDS=0:5000 draws more."""

import os

import numpy as np
import pytest
from loop_settings import use_loops_everywhere
from oracles import assert_close, define, random_like, slope
from random_programs import RandomProgram

import combdiff as cd
from combdiff.blaserize import buffer_reuse, factoring, packing, pairs, slicing

SEEDS = range(*map(int, os.environ.get("COMBDIFF_SEEDS", "0:16").split(":")))


@pytest.fixture(params=SEEDS)
def seed(request, monkeypatch):
    monkeypatch.setattr(slicing, "_MOST_SLICES", 12)
    if request.param % 2:
        # Small arrays then take the paths that are meant for large ones.
        monkeypatch.setattr(buffer_reuse, "_WORTH_REUSING", 0)
        monkeypatch.setattr(pairs, "_SMALLEST_MATRIX", 0)
        monkeypatch.setattr(factoring, "_WORTH_PACKING", 0)
        for name in ("_SMALLEST_PACKED", "_SMALLEST_SYMV", "_GATHER"):
            monkeypatch.setattr(packing, name, 0)
    if request.param % 4 > 1:
        use_loops_everywhere(monkeypatch, short_axis=1 if request.param % 8 > 3 else 4)
    return request.param


class Case:
    def __init__(self, seed, polynomial):
        self.program = RandomProgram(seed, polynomial)
        print(self.program.text)
        self.rng = np.random.default_rng(seed)
        self.function = define(self.program.text)
        self.arguments = self.program.arguments(self.rng)
        self.space = self.program.tensors[0]
        self.direction = self.space.draw(self.rng, self.program.sizes)

    def slope_of(self, function):
        return slope(
            lambda x: function({**self.arguments, "x": x}), self.arguments["x"], self.direction, 1e-5
        )

    def check_value_and_gradient(self):
        before = {name: np.copy(value) for name, value in self.arguments.items()}
        value = self.program.evaluate(self.arguments)
        assert_close(self.function(**self.arguments), value)
        gradient = self.function.grad("x")(**self.arguments)
        assert_close(gradient, self.space.project(gradient))
        want = np.real(self.slope_of(self.program.evaluate))
        assert_close(np.vdot(gradient, self.direction).real, want, 1e-6 + 1e-9 * abs(value))
        assert_close(self.function.value_and_grad("x")(**self.arguments), (value, gradient))
        assert all(np.array_equal(self.arguments[name], before[name]) for name in before)
        return value, gradient


def test_contractions_under_symmetry(seed):
    case = Case(seed, polynomial=True)
    value, gradient = case.check_value_and_gradient()
    if len(case.program.text) < 480:
        terms = case.function.grad("x").terms
        assert_close(sum((term(**case.arguments) for term in terms), 0 * gradient), gradient)
    fixed = {name: array for name, array in case.arguments.items() if name != "x"}
    assert_close(case.function.value_and_grad("x").bind(**fixed)(case.arguments["x"]), (value, gradient))


def test_whole_language(seed):
    case = Case(seed + 1_000_000, polynomial=False)
    value, gradient = case.check_value_and_gradient()
    both = case.function.value_and_grad("x")
    print(both)
    assert_close(define(str(both))(**case.arguments), (value, gradient))
    module = {}
    exec(both.source(), module)
    assert_close(module[both.name](**case.arguments), (value, gradient))


def test_second_derivatives_and_adjoints(seed):
    case = Case(seed + 2_000_000, polynomial=seed % 3 == 0)
    gradient, given = case.function.grad("x"), case.arguments.values()
    product = case.function.hvp("x")(*given, case.direction)
    assert_close(product, case.slope_of(lambda arguments: gradient(**arguments)), 1e-4)
    pushed = case.function.pushforward("x")(*given, case.direction)
    cotangent = random_like(pushed, case.rng)
    pulled = case.function.pullback("x")(*given, cotangent)
    assert_close(np.vdot(pulled, case.direction).real, np.vdot(cotangent, pushed).real)


def test_sliced_plans(seed):
    case = Case(seed + 3_000_000, polynomial=seed % 3 != 0)
    both = case.function.value_and_grad("x")
    limit = max(both.plan(**case.program.sizes).peak_bytes * 2 // 3, 1)
    sliced = both.options(memory_limit=limit)
    try:
        plan = sliced.plan(**case.program.sizes)
    except cd.CombdiffError as refusal:
        assert "intermediate" in str(refusal)
        return
    assert plan.peak_bytes <= limit
    assert_close(sliced(**case.arguments), both(**case.arguments))
