"""Random products of operators against explicit matrices in Fock space."""

import re
from functools import reduce
from operator import add

import numpy as np
import pytest
from fock_space import FockSpace, sides
from scipy.linalg import expm

from combdiff.manybody import Algebra, Space, bch, commutator

OCCUPIED, VIRTUAL, ACTIVE = Space("o", "occupied"), Space("v", "unoccupied"), Space("a", "general")
SYSTEMS = {
    "determinant": {OCCUPIED: 3, VIRTUAL: 3},
    "correlated": {OCCUPIED: 1, ACTIVE: 3, VIRTUAL: 1},
    "two spins": {ACTIVE: 2, Space("A", "general", "UVWXYZ"): 2},
    "polariton": {OCCUPIED: 1, VIRTUAL: 2, Space("b", "unoccupied", bosonic=True): 2},
    "warm bosons": {Space("b", "general", bosonic=True): 2, VIRTUAL: 1},
}


class Model:
    """Makes each operator twice: in the algebra, and as a matrix."""

    def __init__(self, system, seed=0, dtype=complex):
        spaces, self.rng = SYSTEMS[system], np.random.default_rng(seed)
        self.algebra = Algebra(*spaces, complex=dtype is complex)
        self.fock = FockSpace(spaces, {space.name: size for space, size in spaces.items()}, self.rng, dtype)
        self.tensors = {}

    def operator(self, *blocks):
        parts = []
        for block in blocks:
            name = f"x{len(self.tensors)}"
            self.tensors[name] = self.fock.random_tensor(block)
            parts.append((self.algebra.operator(name, block), self.fock.matrix(block, self.tensors[name])))
        return [reduce(add, column) for column in zip(*parts)]

    def random_block(self, most):
        letters = "".join(self.rng.choice(list(self.fock.sizes), self.rng.integers(2, most + 1)))
        split = self.rng.integers(1, len(letters))
        return f"{letters[:split]}|{letters[split:]}"

    def value(self, equation):
        function = equation.function
        for name in set(function.parameters).difference(self.tensors):
            self.tensors[name] = self.fock.density(name)
        return np.asarray(function(self.tensors, **self.fock.sizes))

    def check(self, operator, matrix):
        blocks = {x: y for x, y in operator.blocks().items() if self.fock.random_tensor(x).any()}
        rebuilt = sum(self.fock.matrix(block, self.value(equation)) for block, equation in blocks.items())
        assert abs(matrix[:, self.fock.low]).max() > 1e-3
        assert abs((rebuilt - matrix)[:, self.fock.low]).max() < 1e-9


@pytest.mark.parametrize(
    ("system", "blocks"),
    [
        ("determinant", ["oovv", "vo", "|o"]),
        ("determinant", ["ovvo", "vo|v", "o|"]),
        ("correlated", ["aaaa", "aaaa"]),
        ("correlated", ["oa|av", "a|aa", "v|o"]),
        ("correlated", ["aa", "aa", "aa"]),
        ("two spins", ["AaaA", "aA"]),
        ("two spins", ["aa", "AA", "aA"]),
        ("polariton", ["o|bbv", "bvb|o"]),
        ("polariton", ["b|b", "b|v", "vb|b"]),
        ("warm bosons", ["b|bv", "vb|b"]),
    ],
)
def test_products(system, blocks):
    model = Model(system)
    operators, matrices = zip(*map(model.operator, blocks))
    model.check(reduce(lambda a, b: a * b, operators), reduce(lambda a, b: a @ b, matrices))


@pytest.mark.parametrize("system", ["determinant", "correlated", "polariton"])
@pytest.mark.parametrize("seed", range(3))
def test_random_sums_adjoints_and_commutators(system, seed):
    model = Model(system, seed)
    (a, x), (b, y) = (model.operator(model.random_block(3), model.random_block(2)) for _ in range(2))
    model.check(
        (commutator(a, b) / 2 - 3).adjoint() + b, ((x @ y - y @ x) / 2 - 3 * model.fock.identity).conj().T + y
    )


def test_an_odd_operator_squared_keeps_only_its_contraction():
    model = Model("determinant")
    a, x = model.operator("v|", "|v")
    assert list((a**2).blocks()) == [""]
    model.check(a**2, x @ x)


def test_the_whole_bch_series():
    model = Model("determinant")
    (h, x), (t, y) = model.operator("ov", "ooov"), model.operator("vo", "vvoo")
    model.check(bch(h, t), expm(-y.toarray()) @ x.toarray() @ expm(y.toarray()))


def test_a_truncated_unitary_bch_series():
    model = Model("correlated")
    (h, x), (t, y) = model.operator("aa", "ov"), model.operator("va")
    y = y - y.conj().T
    first = x @ y - y @ x
    model.check(bch(h, t - t.adjoint(), 2), x + first + (first @ y - y @ first) / 2)


@pytest.mark.parametrize(
    ("system", "bra", "blocks", "ket"),
    [
        ("determinant", "v|oo", ["oo", "vv", "ovov", "oooo", ""], "v|oo"),
        ("determinant", "vvoo", ["vo", "ovoo", "vvvo"], "vo"),
        ("correlated", "a|a", ["aa"], "a|a"),
        ("polariton", "bb|", ["bb", "b|b", ""], "bb|"),
    ],
)
def test_matrix_elements(system, bra, blocks, ket):
    model = Model(system)
    operator, matrix = model.operator(*blocks)
    got, fock = model.value(operator.matrix_element(bra, ket)), model.fock
    for left in np.ndindex(fock.shape(bra)):
        row = fock.ensemble @ fock.normal(fock.string(bra, left)).conj().T @ matrix
        for right in list(np.ndindex(fock.shape(ket)))[::2]:
            wanted = row.T.multiply(fock.normal(fock.string(ket, right))).sum()
            assert got[left + right] == pytest.approx(wanted, abs=1e-9)
    assert abs(got).max() > 0.1


def declared(model, name, sign, *blocks):
    """An (anti-)Hermitian operator, and its matrix."""
    matrix = 0
    for block in blocks:
        upper, lower = sides(block)
        tensor = model.fock.random_tensor(block)
        if sorted(upper) == sorted(lower):
            mirror = (
                np.argsort(list(upper), kind="stable"),
                len(upper) + np.argsort(list(lower), kind="stable"),
            )
            order = np.concatenate(mirror[::-1])[np.argsort(np.concatenate(mirror))]
            tensor = tensor + sign * tensor.conj().transpose(order)
        model.tensors[f"{name}_{block.replace('|', '_')}"] = tensor
        part = model.fock.matrix(block, tensor)
        matrix = matrix + part + sign * part.conj().T * (sorted(upper) != sorted(lower))
    return model.algebra.operator(name, *blocks, hermitian=sign > 0, antihermitian=sign < 0), matrix


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("system", "hermitian", "antihermitian"),
    [
        ("determinant", ["ov", "ovvo", "|o"], ["oo", "vo", "v|"]),
        ("correlated", ["aa", "oaaa"], ["ao", "aa"]),
        ("polariton", ["bb", "o|vb", "b|"], ["vb|o", "bb|"]),
    ],
)
def test_hermitian_and_antihermitian_operators(system, hermitian, antihermitian, dtype):
    model = Model(system, dtype=dtype)
    (h, x), (a, y) = declared(model, "h", 1, *hermitian), declared(model, "k", -1, *antihermitian)
    assert not (h - h.adjoint()).blocks() and not (a + a.adjoint()).blocks()
    model.check(h * a + 2 * a.adjoint(), x @ y - 2 * y)
    for operator, matrix in ((h * a * a, x @ y @ y), (h * h * a * h, x @ x @ y @ x))[
        : 1 + (system == "determinant")
    ]:
        assert model.value(operator.expectation()) == pytest.approx(model.fock.expectation(matrix))


@pytest.mark.parametrize(
    ("system", "text", "block"),
    [
        ("determinant", "a i+ b+ j", "vo"),
        ("determinant", "{i+ a} i+ i {b+ j}", "ooov"),
        ("correlated", "u+ v w+ x", "aa"),
        ("correlated", "{u v+} {w+ u}", "a|o"),
        ("polariton", "P P+ {Q+ a} Q", "vb|o"),
    ],
)
def test_strings_with_named_indices(system, text, block):
    model = Model(system)
    fock, (other, matrix) = model.fock, model.operator(block)
    operator = (model.algebra.string(text) * other).adjoint()
    space_of = {letter: space.name for space in model.algebra.spaces for letter in space.indices}
    named = list(dict.fromkeys(filter(str.isalpha, text)))
    blocks = {x: model.value(y) for x, y in operator.blocks().items() if fock.random_tensor(x).any()}
    for place in list(np.ndindex(*(fock.sizes[space_of[x]] for x in named)))[::7]:
        wanted = fock.identity
        for part in re.findall(r"{.*?}|\S+", text):
            words = part.strip("{}").split()
            wanted = wanted @ fock.normal(
                tuple((space_of[x[0]], place[named.index(x[0])], "+" in x) for x in words)
            )
        got = sum(fock.matrix(x, tensor[place]) for x, tensor in blocks.items())
        assert abs((got - (wanted @ matrix).conj().T)[:, fock.low]).max() < 1e-9
