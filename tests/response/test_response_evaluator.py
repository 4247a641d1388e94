from collections import Counter
from itertools import permutations

import numpy as np
import pytest

from combdiff import CombdiffError
from combdiff import response as r

SIZE, OCCUPIED, POINTS = 4, 2, 5


class Toy(r.Evaluator):
    """Kohn-Sham with a functional of two variables, in a complete basis χ = 1 + motion Σ ε B.

    The basis spans the same space however it moves, so no response function may depend on `motion`.
    """

    def __init__(self, perturbations, motion):
        rng = np.random.default_rng(0)

        def symmetric(*shape):
            array = rng.normal(size=shape)
            return (array + array.mT) / 2

        self.theory = r.kohn_sham(basis=perturbations)
        self.frequencies = {p: float(p.frequency.value) for p in perturbations}
        self.fields = {p: symmetric(SIZE, SIZE) for p in perturbations}
        self.bras, self.kets = (
            {p: motion * rng.normal(size=(SIZE, SIZE)) for p in perturbations} for _ in "bk"
        )
        self.weights = {(): rng.uniform(size=POINTS)} | {(p,): rng.normal(size=POINTS) for p in perturbations}
        self.distribution, self.slopes = symmetric(POINTS, 2, SIZE, SIZE) / 3, rng.normal(size=(3, 2)) / 2
        factors = symmetric(3, SIZE, SIZE) / 3
        self.repulsion = np.einsum("xpq,xrs->pqrs", factors, factors)
        self.densities = {(): np.diag(np.arange(SIZE) < OCCUPIED).astype(float)}
        # The core Hamiltonian is chosen so that this density is self-consistent.
        self.core = np.zeros((SIZE, SIZE))
        self.core = np.diag([-2.0, -1.5, 1.0, 2.5]) - r.evaluate(self.theory.fock, self)

    def _in_basis(self, tensor, perturbations, axes):
        """Each perturbation differentiates the basis function on a different one of the last axes."""
        total = np.zeros_like(tensor)
        for chosen in permutations(range(-axes, 0), len(perturbations)):
            term = tensor
            for axis, p in zip(chosen, perturbations):
                change = (self.kets if axis % 2 else self.bras)[p]
                term = np.moveaxis(np.tensordot(term, change, (axis, 0)), -1, axis)
            total += term
        return total

    def _unstacked(self, symbol):
        ps = symbol.perturbations
        if symbol.name == "D":
            return self.densities[ps] if ps in self.densities else self._solve(ps)
        if symbol.name == "w":
            return self.weights.get(ps, np.zeros(POINTS))
        if symbol.name == "S":
            return self._in_basis(np.eye(SIZE), ps, 2)
        if symbol.name == "h":
            fields = (self._in_basis(self.fields[p], [q for q in ps if q is not p], 2) for p in ps)
            return self._in_basis(self.core, ps, 2) + sum(fields)
        return np.zeros(())

    def _solve(self, ps):
        particular, right = (
            r.evaluate(part(*ps), self).reshape(SIZE, SIZE)
            for part in (self.theory.particular_solution, self.theory.right_hand_side)
        )
        filled = np.arange(SIZE) < OCCUPIED
        mixed, linear_part, columns = filled != filled[:, None], self.theory.linear_part(*ps), []
        units = np.eye(SIZE**2)[mixed.ravel()].reshape(-1, SIZE, SIZE)
        for self.densities[ps] in units:
            columns.append(r.evaluate(linear_part, self).reshape(SIZE, SIZE)[mixed])
        weights = np.linalg.solve(np.transpose(columns), right[mixed])
        self.densities[ps] = particular + np.tensordot(weights, units, 1)
        return self.densities[ps]

    def value(self, symbol):
        return one_component(self._unstacked(symbol), symbol)

    def overlap(self, bra, ket):
        def side(symbol, changes):
            ps = symbol.perturbations
            return changes[ps[0]] * (len(ps) == 1) if ps else np.eye(SIZE)

        return one_component(side(bra, self.bras).T @ side(ket, self.kets), bra, ket)

    def two_electron(self, symbol, matrices):
        g = self._in_basis(self.repulsion, symbol.perturbations, 4)
        return one_component(np.einsum("pqrs,msr->mpq", g - 0.3 * g.swapaxes(1, 3), matrices), symbol)

    def to_grid(self, symbol, matrices):
        distribution = self._in_basis(self.distribution, symbol.perturbations, 2)
        return one_component(np.einsum("gvpq,mqp->mgv", distribution, matrices), symbol)

    def from_grid(self, symbol, potentials):
        distribution = self._in_basis(self.distribution, symbol.perturbations, 2)
        return one_component(np.einsum("gvpq,mgv->mpq", distribution, potentials), symbol)

    def functional(self, name, order, density):
        """Of Σ exp(slope·ρ)."""
        result = np.exp(density @ self.slopes.T)
        for done in range(order):
            result = result[..., None] * self.slopes.reshape(3, *[1] * done, 2)
        return result.sum(1)


def one_component(array, *symbols):
    return array[(None,) * sum(len(symbol.perturbations) for symbol in symbols)]


@pytest.mark.parametrize("frequencies", [(-0.3, 0.3), (-0.5, 0.2, 0.3), (-0.4, 0.2, 0.3, -0.1)])
def test_every_rule_gives_the_same_number_however_the_basis_moves(frequencies):
    ps = [r.perturbation(name, frequency) for name, frequency in zip("abcd", frequencies)]
    still, moving = Toy(ps, 0.0), Toy(ps, 0.4)
    expected = r.evaluate(still.theory.response_function(*ps, k=0), still).item()
    assert abs(expected) > 1e-2
    for order in (ps, ps[::-1]):
        for k in range((len(ps) + 1) // 2):
            function = moving.theory.response_function(*order, k=k)
            assert r.evaluate(function, moving).item() == pytest.approx(expected, rel=1e-9)


class Table(r.Evaluator):
    def __init__(self, **arrays):
        self.arrays, self.calls = arrays, Counter()

    def value(self, symbol):
        key = symbol.name + "".join(p.name for p in symbol.perturbations)
        self.calls[key] += 1
        return self.arrays[key]


def test_components_axes_and_symbolic_frequencies():
    rng = np.random.default_rng(1)
    a, b = r.perturbation("a", "ω", components=[2, 0]), r.perturbation("b", 0.5)
    A, B = r.one_electron_operator("A", [a]), r.one_electron_operator("B", [b])
    table = Table(Aa=rng.normal(size=(3, 2, 2)), Bb=rng.normal(size=(4, 2, 2)))
    expression = (r.time_derivative(A @ B) + B @ A).derivative(a, b)
    got = r.evaluate(expression, table, axes=[b, a], frequencies={"ω": 2j})
    left, right = table.arrays["Aa"][[2, 0]], table.arrays["Bb"][:, None]
    assert np.allclose(got, (0.5 + 2j) * left @ right + right @ left)
    assert set(table.calls.values()) == {1}
    with pytest.raises(CombdiffError, match="`ω` has no value"):
        r.evaluate(expression, table)


def test_a_repeated_perturbation_keeps_both_orders_of_its_components():
    a = r.perturbation("a")
    A, B = (r.one_electron_operator(name, {a: 1}) for name in "AB")
    x, y = np.random.default_rng(2).normal(size=(2, 3, 2, 2))
    got = r.evaluate((A @ B).derivative(a, a), Table(Aa=x, Ba=y))
    assert np.allclose(got, x[:, None] @ y + x @ y[:, None])


def test_faulty_evaluators():
    a, D, h = r.perturbation("a"), r.density(), r.density("h")
    for expression, table, message in [
        (D.derivative(a), Table(Da=np.eye(2)), r"D\^\{a\} has 2 axes"),
        (D, Table(D=None), "not an array"),
        ((h @ D), Table(D=np.eye(2), h=np.eye(3)), "do not fit"),
        ((h + D).derivative(a), Table(Da=np.ones((1, 2, 2)), ha=np.ones((3, 2, 2))), "components of a"),
        (r.two_electron_operator("G", D), Table(D=np.eye(2)), "needs `two_electron`"),
        (D + D.derivative(a), Table(), "with respect to both"),
    ]:
        with pytest.raises(CombdiffError, match=message):
            r.evaluate(expression, table)
