"""Skips what a guard leaves out of a total, and visits a symmetric pair once."""

from dataclasses import replace
from functools import reduce
from itertools import combinations
from operator import and_

from combdiff.native.instructions import TRUE, Instruction, conjuncts, linear, nonnegative, vanishes
from combdiff.native.nests import TOTALS, Nest, cost_of

# A pair is visited once if the instructions for both its orders cost at most this much more than those for one.
_WORTH_MIRRORING = 1.6


def over_fewer_points(nest: Nest) -> Nest:
    """The same totals, with the tests that they share as guards, and over half of a square where that is faster."""
    if None in nest.written.values() or len(nest.counters) < 2 or not nest.is_plain:
        return nest
    nest = _guarded(nest)
    pairs = [(a, b) for a, b in combinations(nest.counters, 2) if a.extent == b.extent]
    halves = [_mirrored(nest, *pair) for pair in pairs if _is_symmetric_box(nest, *pair)]
    best = min(halves, key=_cost_of_a_point, default=nest)
    return best if _cost_of_a_point(best) <= _WORTH_MIRRORING * _cost_of_a_point(nest) else nest


def _cost_of_a_point(nest: Nest) -> float:
    return sum(cost_of(node) for node in nest.instructions if len(node.counters) > 1) + len(nest.statements)


def _guarded(nest: Nest) -> Nest:
    """Takes out the tests on counters, outside which every term is zero."""
    needs: dict[Instruction, frozenset[Instruction]] = {}
    for node in nest.instructions:
        each = [needs[arg] for arg in node.args]
        if node.kind == "i1":
            needs[node] = frozenset(filter(_is_on_counters, conjuncts(node)))
        elif node.op == "select" and node.args[2].op == "constant" and node.args[2].detail == 0:
            needs[node] = each[0] | each[1]
        elif node.op in ("fmul", "fneg", "convert"):
            needs[node] = frozenset().union(*each)
        else:
            needs[node] = each[0] & each[1] if node.op in ("fadd", "fsub") else frozenset()
    common = frozenset.intersection(
        *[needs[s.value] if s.total is TOTALS["add"] else frozenset() for s in nest.statements]
    )
    if not common:
        return nest
    guard = reduce(and_, sorted(common, key=lambda test: test.digest))
    bare = nest.rewritten(dict.fromkeys(common, TRUE))
    return Nest(nest.counters, tuple(replace(statement, guard=guard) for statement in bare.statements))


def _is_on_counters(test: Instruction) -> bool:
    test = test.args[0] if test.op == "xor" and test.args[1] is TRUE else test
    return test.op == "icmp" and all(arg.op == "counter" for arg in test.args[0].args)


def _is_symmetric_box(nest: Nest, first: Instruction, second: Instruction) -> bool:
    """No guard prefers one order of the pair, and no array is indexed by both."""
    is_free = all(
        test is _distinct(first, second) or test.counters.isdisjoint([first, second])
        for test in conjuncts(nest.statements[0].guard)
    )
    indexed = [{index for x in subscripts for index in x.counters} for _, subscripts in nest.accesses]
    return is_free and not any({first, second} <= counters for counters in indexed)


def _distinct(first: Instruction, second: Instruction) -> Instruction:
    return ~vanishes(linear([(first, 1), (second, -1)]))


def _mirrored(nest: Nest, first: Instruction, second: Instruction) -> Nest:
    """Runs over the pairs in one order, and adds the terms of both."""
    distinct, tests = _distinct(first, second), conjuncts(nest.statements[0].guard)
    has_diagonal = not any(test is distinct for test in tests)
    ordered = nonnegative(linear([(second, 1), (first, -1)], 0 if has_diagonal else -1))
    guard = reduce(and_, [test for test in tests if test is not distinct], ordered)
    mirror = nest.rewritten({first: second, second: first})
    statements = [replace(statement, guard=guard) for statement in nest.statements]
    statements += [replace(s, guard=guard & distinct if has_diagonal else guard) for s in mirror.statements]
    return Nest(nest.counters, tuple(statements))
