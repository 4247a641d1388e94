"""A gradient is averaged over a large group without listing its elements."""

import numpy as np
import pytest
from oracles import assert_close, define


def elements(generators):
    found = {tuple(range(len(generators[0][0]))): 1}
    for order in (waiting := list(found)):
        for move, sign in generators:
            if (new := tuple(order[n] for n in move)) not in found:
                found[new] = found[order] * sign
                waiting.append(new)
    return found


GROUPS = {
    "alternating": [((1, 2, 0, 3, 4, 5, 6), 1), ((1, 2, 3, 4, 5, 6, 0), 1)],
    "projective, with signs": [((0, 2, 3, 4, 5, 1), 1), ((1, 0, 5, 3, 4, 2), 1), ((0, 1, 3, 5, 2, 4), -1)],
    "beside a block": [((1, 0, 2, 3, 4, 5, 6), -1), ((0, 1, 3, 4, 2, 5, 6), 1), ((0, 1, 3, 4, 5, 6, 2), 1)],
}


@pytest.mark.parametrize("generators", GROUPS.values(), ids=GROUPS)
def test_the_average_is_that_over_every_element(generators):
    letters = "abcdefg"[: len(generators[0][0])]
    at, axes = ",".join(letters), ",".join("N" * len(letters))
    moves = (
        f"[{at}] = {'-' * (sign < 0)}[{','.join(letters[n] for n in move)}]" for move, sign in generators
    )
    header = f"type T = real[{axes}] where {' and '.join(moves)} def f(A: T, B: real[{axes}])"
    gradient = define(f"{header} = sum({at}: A[{at}] * B[{at}] + A[{at}]^2)").grad("A")
    B, group = np.random.default_rng(0).normal(size=(3,) * len(letters)), elements(generators)
    average = sum(sign * B.transpose(order) for order, sign in group.items()) / len(group)
    assert np.abs(average).max() > 0.01 and len(str(gradient)) < 3000
    assert_close(gradient(average, B), 3 * average)
