"""Random programs, sparse against dense. COMBDIFF_SEEDS=0:5000 draws more."""

import os

import numpy as np
import pytest
from oracles import assert_close, define
from random_programs import RandomProgram
from scipy import sparse

from combdiff.sparsity import rewriting

SEEDS = range(*map(int, os.environ.get("COMBDIFF_SEEDS", "5:17").split(":")))


@pytest.mark.parametrize("seed", SEEDS)
def test_sparse_arguments_and_results(seed, monkeypatch):
    monkeypatch.setattr(rewriting, "_WORTH_A_CALL", 1 if seed % 2 else 4096)
    program, rng = RandomProgram(seed + 4_000_000, seed % 3 == 0), np.random.default_rng(seed)
    print(program.text)
    function, dense = define(program.text), program.arguments(rng)
    matrices = [name for name, x in dense.items() if np.ndim(x) == 2 and x.dtype.kind in "fc"]
    # A threshold on the modulus keeps every symmetry.
    dense |= {
        name: np.where(abs(dense[name]) > 1.001 * np.median(abs(dense[name])), dense[name], 0)
        for name in matrices
        if dense[name].size
    }
    given = dense | {name: sparse.coo_array(dense[name]) for name in matrices}
    both, gradient = function.value_and_grad("x"), function.grad("x")
    assert_close(both(**given), both(**dense))
    if "x: real" in program.text and np.size(dense["x"]) < 200:
        size = np.size(dense["x"])
        found = gradient.jacobian("x", sparse=True)(**given).toarray()
        assert_close(found, np.reshape(gradient.jacobian("x")(**dense), (size, size)))
