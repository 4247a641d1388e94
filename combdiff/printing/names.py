"""Names for a definition's domains, intermediates and indices, such that none hides another."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import count
from string import digits

from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Domain, Index, Lookup
from combdiff.printing.readable import printed_nodes, printed_parts

KEYWORDS = ("let", "assume", "fn", "if", "in", "and")

_LETTERS = {"plain": "ijklmnpqrsabcdefgh", "periodic": "klqmn", "centered": "bcdmn", "continuous": "tsxyz"}


class Names:
    """Gives everything in a definition a name. `lets` lists the intermediates, each after those that it reads."""

    def __init__(
        self, definition: Definition, reserved: Collection[str] = (), apart: Collection[t.Tensor] = ()
    ) -> None:
        roots = [*definition.outputs, *(side for pair in definition.assumptions for side in pair)]
        nodes = printed_nodes(roots)
        self.definition = definition
        self._numbers: Counter[str] = Counter()
        self._letters_at: dict[tuple[str | None, int], list[str]] = {}
        self._letters_over: dict[str, dict[str, None]] = {}
        for tensor_name, axis, domain_name, letter in definition.letters:
            self._letters_at.setdefault((tensor_name, axis), []).append(letter)
            self._letters_over.setdefault(domain_name, {})[letter] = None
        self.user_letters = {letter for *_, letter in definition.letters}
        self.taken = {*KEYWORDS, definition.name, *(parameter.name for parameter in definition.parameters)}
        # Beside amplitudes t1 and t2, an intermediate t3 would be read as one more.
        stems = {name.rstrip(digits) for name in self.taken if name[-1:].isdigit()}
        self._stem = next((stem for stem in "twz" if stem not in stems), "tmp")
        self.of: dict[node.Node, str] = {parameter: parameter.name for parameter in definition.parameters}
        self.domains = node.find([*definition.parameters, *roots, *definition.requirements], Domain)
        for domain in self.domains:
            is_literal = domain.name == str(domain.fixed_size) and domain.kind == "plain"
            self.of[domain] = domain.name if is_literal else self.claim(domain.name, "D")
        self.taken.update(reserved)
        readers = Counter(
            part for term in nodes for part in printed_parts(term) if isinstance(part, t.Tensor)
        )
        self.lets = [
            term
            for term in nodes
            if isinstance(term, t.Named | t.Data)
            or (isinstance(term, t.Array) and (readers[term] > 1 or term in apart))
            if not term.free_indices and (term.rank or not isinstance(getattr(term, "body", None), t.Const))
        ]
        self._name_steps([term for term in nodes if isinstance(term, t.Recurrence)])
        for let in sorted(self.lets, key=lambda let: not getattr(let, "name", "")):
            self.of[let] = self.claim(getattr(let, "name", "") or self._suggestion(let), f"{self._stem}1")
        for root in (term for term in nodes if isinstance(term, t.Root)):
            self.of[root.unknown] = self.claim(root.unknown.name, "y")

    def _name_steps(self, steps: Sequence[t.Recurrence]) -> None:
        """Names the variables of loops.

        Those over the same steps share a counter, and a reading is named as its state.
        """
        counters: dict[tuple[Domain, bool], str] = {}
        for step in steps:
            key = step.steps, any(step in node.find(other.updates, t.Recurrence) for other in steps)
            is_shared = key in counters and not key[1]
            self.of[step.counter] = counters[key] = (
                counters[key] if is_shared else self.claim(step.counter.name, "t")
            )
            self.of |= {state: self.claim(state.name, "y") for state in step.states}
        for loop in (let.value for let in self.lets if isinstance(let, t.Named)):
            for reading, history in (
                zip(loop.recurrence.readings, loop.histories) if isinstance(loop, t.Loop) else ()
            ):
                self.of[reading] = self.of[history.value.recurrence.states[history.value.output]]

    def results_with(self, let: t.Tensor) -> list[t.Named | None]:
        """Returns the lets of each result of the operation that this let is one result of.

        There are none for any other.
        """
        value = let.value if isinstance(let, t.Named) else None
        results: list[t.Tensor] = []
        if isinstance(value, t.Application):
            results = [value.sibling(n) for n in range(len(value.operation.outputs))]
        elif isinstance(value, t.Loop):
            results = [value.sibling(n, value.is_history) for n in range(len(value.recurrence.states))]
        if len(results) < 2:
            return []
        named = {other.value: other for other in self.lets if isinstance(other, t.Named)}
        return [named.get(result) for result in results]

    def _suggestion(self, let: t.Tensor) -> str:
        """Returns a name for an intermediate that has none. Without one it is numbered."""
        if isinstance(let, t.Named) and isinstance(loop := let.value, t.Loop):
            return self.of[loop.recurrence.states[loop.output]] + ("_history" if loop.is_history else "_end")
        if (
            isinstance(let, t.Named)
            and isinstance(y := let.value, t.Application)
            and y.operation.result_names
        ):
            return y.operation.result_names[y.output]
        return ""

    def claim(self, wanted: str, otherwise: str = "x") -> str:
        """Takes a name and returns it. One that is taken already gets the next free number."""
        name = wanted if wanted.isidentifier() else otherwise
        stem = self._stem if name == f"{self._stem}1" else name + "_" * name[-1].isdigit()
        while name in self.taken:
            self._numbers[stem] += 1
            name = f"{stem}{self._numbers[stem] + 1}"
        self.taken.add(name)
        return name

    def letters(self, indices: Sequence[Index], body: t.Scalar, visible: Collection[str]) -> dict[Index, str]:
        """Returns the user's letter for the same axis if it is free, else one for the same domain, else a usual one."""
        slots = slots_of(body)
        chosen: dict[Index, str] = {}
        used = set(visible)
        for candidates in (self._own_letters, self._usual_letters):
            for index in indices:
                if index not in chosen:
                    free = (
                        x
                        for x in candidates(index, slots.get(index, []))
                        if x not in used and x not in self.taken
                    )
                    if (letter := next(free, None)) is not None:
                        chosen[index] = letter
                        used.add(letter)
        return {index: chosen[index] for index in indices}

    def _own_letters(self, index: Index, slots: list[tuple[t.Tensor, int]]) -> Iterator[str]:
        if index.name.isidentifier():
            yield index.name
        places = dict.fromkeys((getattr(tensor, "name", None), axis) for tensor, axis in slots)
        votes = Counter(letter for place in places for letter in self._letters_at.get(place, ()))
        yield from (letter for letter, _ in votes.most_common())

    def _usual_letters(self, index: Index, _: object) -> Iterator[str]:
        own = list(self._letters_over.get(index.domain.name, ()))
        usual = "rsxyz" if index.domain.components else _LETTERS[index.domain.kind]
        if own and own[0] in _LETTERS["plain"]:
            start = _LETTERS["plain"].index(own[0])
            usual = _LETTERS["plain"][start:] + usual
        yield from own
        yield from (letter for letter in usual if letter not in self.user_letters)
        yield from (f"{(own or usual)[0]}{number}" for number in count(1))


def in_listing_order(indices: Sequence[Index], letters: Mapping[Index, str]) -> list[Index]:
    """Sorts indices domain by domain, and alphabetically within each."""
    domains = list(dict.fromkeys(index.domain for index in indices))
    return sorted(indices, key=lambda index: (domains.index(index.domain), letters[index]))


def slots_of(body: t.Scalar) -> dict[Index, list[tuple[t.Tensor, int]]]:
    """Returns the axes that each index of an expression subscripts by itself, or with a shift that wraps around."""
    slots: dict[Index, list[tuple[t.Tensor, int]]] = {}
    for term in node.postorder([body], lambda term: bool(term.free_indices) or isinstance(term, t.Scalar)):
        if isinstance(term, t.Element | Lookup):
            tensor = term.tensor if isinstance(term, t.Element) else term.table
            for axis, arg in enumerate(term.args):
                arg = arg - arg.constant if tensor.domains[axis].kind == "periodic" else arg
                if isinstance(arg, Index):
                    slots.setdefault(arg, []).append((tensor, axis))
    return slots
