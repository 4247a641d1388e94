"""Each NumPy or SciPy name that the table of operations lists traces to its row, at any size."""

import operator

import numpy as np
import pytest
import scipy.special

import combdiff as cd
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.operations import ARRAY_OPERATIONS, ELEMENTWISE

X = np.array([[0.3, 0.8, 0.55], [0.9, 0.2, 0.45]])
OF_VECTORS = [row for row in ARRAY_OPERATIONS.values() if len(row.inputs[0]) == 1]
SPELLINGS = [(name, row) for row in (*ELEMENTWISE.values(), *OF_VECTORS) for name in row.spellings]


def library_function(name):
    for library in (np, scipy.special):
        if hasattr(library, name.partition(".")[0]):
            return operator.attrgetter(name)(library)
    pytest.skip("the language's own")


@pytest.mark.parametrize("name, row", SPELLINGS, ids=[name for name, _ in SPELLINGS])
def test_a_spelling_traces_to_its_row(name, row):
    function, partials = library_function(name), getattr(row, "partials", [True])

    def body(x):
        x = x + 1 if name == "arccosh" else x
        options = {"axis": -1} if row in OF_VECTORS and not row.has_group else {}
        return function(*(2 if p is None else x / (n + 1) for n, p in enumerate(partials)), **options)

    traced = cd.function(x="real[N, M]")(body).options(checks="none")
    assert np.allclose(traced(X), body(X))
    terms = node.postorder(traced._definition.outputs)
    used = {term.operation for term in terms if isinstance(term, t.Apply | t.Application)}
    assert row in used or row.is_notation
    assert all(domain.fixed_size in (None, 1) for domain in traced._definition.domains())
