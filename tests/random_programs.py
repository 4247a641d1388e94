"""Random programs, each with a naive evaluator that loops over indices and shares nothing with the compiler."""

import itertools
import math
import operator
import random
from dataclasses import dataclass, field

import numpy as np

DECLARATIONS = "domain K periodic\ndomain B centered\n"
LONGEST = 330
RELATIONS = {"<": operator.lt, "<=": operator.le, "!=": operator.ne, "==": operator.eq, ">": operator.gt}
FUNCTIONS = {
    "exp(1j * re({}) / 3)": lambda z: np.exp(1j * np.real(z) / 3),
    "exp(-abs2({}))": lambda z: np.exp(-(abs(z) ** 2)),
    "tanh(re({}))": lambda z: np.tanh(np.real(z)),
    "erf(im({}))": lambda z: math.erf(np.imag(z)),
    "conj({})": np.conj,
    "re({})": np.real,
    "im({})": np.imag,
    "abs2({})": lambda z: abs(z) ** 2,
    "abs({})^3": lambda z: abs(z) ** 3,
    "relu(re({}))^3": lambda z: max(np.real(z), 0) ** 3,
    "({})^2": lambda z: z**2,
    "sqrt(1 + abs2({}))": lambda z: np.sqrt(1 + abs(z) ** 2),
    "log(2 + abs2({}))": lambda z: np.log(2 + abs(z) ** 2),
    "(1 / (2 + abs2({})))": lambda z: 1 / (2 + abs(z) ** 2),
    "log(3j + sin(re({})))": lambda z: np.log(3j + np.sin(np.real(z))),
}
# These are given arguments of modulus below one, where they are tame in the whole complex plane.
BOUNDED = {
    "sin({})": np.sin,
    "cos({})": np.cos,
    "tan({})": np.tan,
    "exp({})": np.exp,
    "exp(1j * {})": lambda z: np.exp(1j * z),
    "sigmoid({})": lambda z: 1 / (1 + np.exp(-z)),
    "2^({})": lambda z: 2**z,
    "(2 + {})^(-3/2)": lambda z: (2 + z) ** -1.5,
}
FUNCTIONS |= {
    template.format("({0} / (1 + abs2({0})))"): lambda z, function=function: function(z / (1 + abs(z) ** 2))
    for template, function in BOUNDED.items()
}


@dataclass
class Tensor:
    name: str
    domains: str
    is_complex: bool
    # Each move is (permutation, negated axes, sign, conjugates), and is its own inverse.
    moves: list = field(default_factory=list)

    def type_text(self):
        letters = "abcdef"[: len(self.domains)]
        clauses = [
            f"[{','.join(letters)}] = {'-' * (sign < 0)}{'conj ' * conj}"
            f"[{','.join('-' * (n in negated) + letters[source] for n, source in enumerate(order))}]"
            for order, negated, sign, conj in self.moves
        ]
        shape = f"[{', '.join(self.domains)}]" * bool(self.domains)
        return (
            f"{'complex' if self.is_complex else 'real'}{shape}"
            + " where " * bool(clauses)
            + " and ".join(clauses)
        )

    def project(self, array):
        for _ in range(120 if self.moves else 0):
            for order, negated, sign, conj in self.moves:
                image = array
                for axis in negated:
                    image = np.roll(np.flip(image, axis), int(self.domains[axis] == "K"), axis)
                image = np.transpose(image, order)
                array = (array + sign * (np.conj(image) if conj else image)) / 2
        return array if self.is_complex else np.real(array)

    def draw(self, rng, sizes):
        shape = [sizes[domain] for domain in self.domains]
        array = self.project(rng.normal(size=shape) + 1j * rng.normal(size=shape)) * 0.7
        return array * (np.abs(array) > 1e-9)


class RandomProgram:
    """An expression is a pair: its text, and a function from a dict of names to its value."""

    def __init__(self, seed, polynomial=False):
        self.random = random.Random(seed)
        self.polynomial = polynomial
        # Many short programs find more than a few long ones.
        while len(self.draw()) > LONGEST:
            pass

    def draw(self):
        self.sizes = {"N": self.random.choice([2, 3, 3]), "M": 2, "K": self.random.choice([3, 4]), "B": 3}
        self.domains = self.random.choice(["N", "N", "NNM", "NNM", "NK", "KB", "NKB"])
        self.count = itertools.count()
        self.tensors = [self.tensor(name) for name in "xyz"[: self.random.randint(1, 3)]]
        self.readable = list(self.tensors)
        self.lets = [self.let(f"h{n}") for n in range(self.random.choice([0, 0, 1, 2]))]
        text, self.body = self.expression({}, 2, top=True)
        parameters = [f"{tensor.name}: {tensor.type_text()}" for tensor in self.tensors]
        parameters += ["table: index(N)[M]", "sized: real[K, B, N]"]
        lets = "".join(f"    {text}\n" for text, _ in self.lets)
        self.text = f"{DECLARATIONS}def f({', '.join(parameters)}) =\n{lets}    {text}"
        return lets + text

    def arguments(self, rng):
        data = {tensor.name: tensor.draw(rng, self.sizes) for tensor in self.tensors}
        table = rng.integers(self.sizes["N"], size=self.sizes["M"])
        return data | {"table": table, "sized": np.zeros([self.sizes[domain] for domain in "KBN"])}

    def evaluate(self, arguments):
        names = dict(arguments)
        for _, define in self.lets:
            define(names)
        return self.body(names)

    def values(self, domain):
        return range(-1, 2) if domain == "B" else range(self.sizes[domain])

    def tensor(self, name):
        pick = self.random
        rank = pick.choice([1, 1, 2, 2, 2, 3, 4] + [0] * (name != "x"))
        tensor = Tensor(name, "".join(pick.choices(self.domains, k=rank)), pick.random() < 0.5)
        for _ in range(pick.choice([0, 1, 1, 2])):
            order = list(range(rank))
            for a, b in zip(*[iter(pick.sample(range(rank), rank))] * 2):
                if tensor.domains[a] == tensor.domains[b] and pick.random() < 0.8:
                    order[a], order[b] = b, a
            flipped = pick.choice("KB--")
            negated = [axis for axis in range(rank) if tensor.domains[axis] == flipped]
            if order != sorted(order) or negated:
                conj = tensor.is_complex and pick.random() < 0.5
                tensor.moves.append((order, negated, pick.choice([1, 1, -1]), conj))
        if np.abs(tensor.draw(np.random.default_rng(0), dict.fromkeys("NMKB", 5))).max() < 1e-6:
            tensor.moves = []
        return tensor

    def indices(self, count):
        return {f"i{next(self.count)}": self.random.choice(self.domains) for _ in range(count)}

    def let(self, name):
        axes = self.indices(self.random.randint(0, 2))
        text, value = self.expression(axes, 1)
        self.readable += [Tensor(name, "".join(axes.values()), True)] * 2

        def define(names):
            points = itertools.product(*map(self.values, axes.values()))
            entries = [value(names | dict(zip(axes, point))) for point in points]
            names[name] = np.reshape(entries, [self.sizes[domain] for domain in axes.values()])

        return f"let {name}{f'[{binders(axes)}]' * bool(axes)} = {text};", define

    def expression(self, scope, depth, top=False):
        pick = self.random
        count = pick.choice([1, 1, 2, 3] if top else [1, 1, 2])
        terms = [(pick.choice([1, 1, 2, -1, -1, 0.5]), *self.term(scope, depth)) for _ in range(count)]
        text = " + ".join(f"{scale} * {text}" for scale, text, _ in terms)
        return f"({text})", lambda names: sum(scale * value(names) for scale, _, value in terms)

    def term(self, scope, depth):
        pick = self.random
        summed = self.indices(pick.randint(0 if scope else 1, max(0, min(3, 4 - len(scope)))))
        inner = scope | summed
        tests = [self.test(inner) for _ in range(pick.choice([0, 0, 0, 1, 1, 2]) if summed else 0)]
        factors = [
            self.factor(inner, depth, tests, bool(summed)) for _ in range(pick.randint(1, 4 if depth else 2))
        ]
        body = " * ".join(text for text, _ in factors)
        guard = " if " * bool(tests) + " and ".join(text for text, _ in tests)

        def value(names):
            points = (
                names | dict(zip(summed, p)) for p in itertools.product(*map(self.values, summed.values()))
            )
            kept = (point for point in points if all(holds(point) for _, holds in tests))
            return sum(math.prod(factor(point) for _, factor in factors) for point in kept)

        return (f"sum({binders(summed)}{guard}: {body})" if summed else body), value

    def test(self, scope):
        first, second = self.random.choices(list(scope), k=2)
        relation, offset = self.random.choice(list(RELATIONS)), self.random.choice([0, 0, 1])
        holds = RELATIONS[relation]
        if first == second or scope[first] != scope[second]:
            relation = relation if relation in "<=>" else "<"
            holds = RELATIONS[relation]
            return f"{first} {relation} 1", lambda names: holds(names[first], 1)
        period = self.sizes["K"] if scope[first] == "K" and relation in ("==", "!=") else None
        text = f"{first} {relation} {second} + {offset}"
        if period:
            return text, lambda names: holds(names[first], (names[second] + offset) % period)
        return text, lambda names: holds(names[first], names[second] + offset)

    def factor(self, scope, depth, tests, may_guard):
        pick, chance = self.random, self.random.random()
        if depth and chance < 0.15:
            return self.expression(scope, depth - 1)
        if depth and chance < 0.4 and not self.polynomial:
            template, function = pick.choice(list(FUNCTIONS.items()))
            text, value = self.expression(scope, depth - 1)
            return template.format(text), lambda names: function(value(names))
        if depth and chance < 0.45 and not self.polynomial:
            return self.matrix_function(scope)
        if scope and chance > 0.96:
            index = pick.choice(list(scope))
            return index, lambda names: names[index]
        tensor = pick.choice(self.readable + self.tensors[:1])
        subscripts = [self.subscript(domain, scope, tests, may_guard) for domain in tensor.domains]
        text = tensor.name + f"[{', '.join(text for text, _ in subscripts)}]" * bool(subscripts)
        conj = pick.random() < 0.3

        def value(names):
            entry = np.asarray(names[tensor.name])[tuple(place(names) for _, place in subscripts)]
            return np.conj(entry) if conj else entry

        return (f"conj({text})" if conj else text), value

    def subscript(self, domain, scope, tests, may_guard):
        """Its text, and a function that gives the position in storage."""
        pick, chance, size = self.random, self.random.random(), self.sizes[domain]
        own = [index for index in scope if scope[index] == domain]
        origin = int(domain == "B")
        entries = [index for index in scope if scope[index] == "M"]
        if domain == "N" and entries and (chance < 0.15 or not own):
            return f"table[{entries[0]}]", lambda names: names["table"][names[entries[0]]]
        if not own or chance > 0.97:
            constant = pick.randint(0, 1)
            return str(constant), lambda names: constant + origin
        index = pick.choice(own)
        if domain == "K" and chance < 0.5:
            other = pick.choice([name for name in scope if scope[name] in "KB"] + ["1"])
            sign = pick.choice([1, -1])
            text = f"{index} {'+' if sign > 0 else '-'} {other}"
            return text, lambda names: (names[index] + sign * names.get(other, 1)) % size
        if domain == "B" and chance < 0.3:
            return f"-{index}", lambda names: origin - names[index]
        if domain == "N" and chance < 0.2:
            return f"N - 1 - {index}", lambda names: size - 1 - names[index]
        if domain == "N" and chance < 0.3 and may_guard:
            scale, offset = pick.choice([(1, 1), (1, -1), (2, 0)])
            text = f"{scale} * {index} + {offset}"
            tests.append((f"0 <= {text} < N", lambda names: 0 <= scale * names[index] + offset < size))
            return text, lambda names: scale * names[index] + offset
        return index, lambda names: names[index] + origin

    def matrix_function(self, scope):
        """Of a matrix that is diagonally dominant, and so far from singular."""
        outer = dict(list(scope.items())[:1])
        row, column = (f"i{next(self.count)}" for _ in range(2))
        entry, value = self.factor(outer | {row: "N", column: "N"}, 0, [], False)
        size = self.sizes["N"]
        matrix = f"9 * eye(N) + array({row} in N, {column} in N: {entry} / (1 + abs2({entry})))"

        def formed(names):
            entries = np.array(
                [[value(names | {row: i, column: j}) for j in range(size)] for i in range(size)]
            )
            return 9 * np.eye(size) + entries / (1 + abs(entries) ** 2)

        template, function = self.random.choice(
            [
                ("(det({}) / 100)", lambda a: np.linalg.det(a) / 100),
                ("logdet({})", lambda a: np.log(np.linalg.det(a))),
                ("trace(inv({}))", lambda a: np.trace(np.linalg.inv(a))),
                ("solve({}, array(j in N: j + 1))[0]", lambda a: np.linalg.solve(a, np.arange(size) + 1)[0]),
                (
                    "root(fn(u: complex[N]) -> ({}) @ u + conj(u) - 1, 0)[1]",
                    lambda a: solve_real_linear(a, np.ones(size))[1],
                ),
            ]
        )
        return template.format(matrix), lambda names: function(formed(names))


def solve_real_linear(a, b):
    """The u with a u + conj(u) = b."""
    unit = np.eye(len(b))
    return np.linalg.solve(np.block([[a, unit], [unit, np.conj(a)]]), np.concatenate([b, np.conj(b)]))[
        : len(b)
    ]


def binders(indices):
    return ", ".join(f"{index} in {domain}" for index, domain in indices.items())
