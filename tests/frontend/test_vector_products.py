import warnings

import numpy as np
import pytest

import combdiff as cd
from combdiff.errors import CombdiffWarning


@pytest.mark.parametrize(
    ("name", "types", "shapes"),
    [
        ("outer", ["complex[N]", "complex[M]"], [(3,), (4,)]),
        ("diag", ["real[N]"], [(3,)]),
        ("diag", ["real[N, N]"], [(3, 3)]),
        ("cross", ["real[3]", "real[3]"], [(3,), (3,)]),
        ("cross", ["complex[N, 3]", "real[3]"], [(4, 3), (3,)]),
        ("kron", ["real[2, 3]", "real[3, 2]"], [(2, 3), (3, 2)]),
        ("kron", ["real[N, M]", "complex[2, 2]"], [(3, 4), (2, 2)]),
        ("kron", ["real[2, N]", "real[M, 3]"], [(2, 4), (3, 3)]),
        ("kron", ["real[3]", "real[N]"], [(3,), (4,)]),
    ],
)
def test_products_agree_with_numpy(name, types, shapes):
    rng = np.random.default_rng(0)
    header = ", ".join(f"{x}: {declared}" for x, declared in zip("ab", types))
    f = cd.loads(f"def f({header}) = {name}({', '.join('ab'[: len(types)])})").f
    args = [
        rng.normal(size=shape) + (1j * rng.normal(size=shape) if "complex" in declared else 0)
        for declared, shape in zip(types, shapes)
    ]
    np.testing.assert_allclose(f(*args), getattr(np, name)(*args))
    np.testing.assert_allclose(cd.loads(str(f)).f(*args), getattr(np, name)(*args))
    f.check()


@pytest.mark.parametrize("body", ["outer(A, x)", "cross(x, x)", "kron(A, A)", "kron(A, x)", "diag(x[0])"])
def test_wrong_shapes_are_refused_by_name(body):
    with pytest.raises(cd.CombdiffError, match=body.partition("(")[0]):
        cd.loads(f"def f(A: real[N, N], x: real[N]) = {body}")


@pytest.mark.parametrize(
    ("body", "meant"),
    [
        ("trace(A^3)", r"matrix_power\(A, 3\)"),
        ("A^-1 @ x", r"inv\(A\)"),
        ("x @ (A + A)^(-1) @ x", r"inv\(.*A \+ A.*\)"),
        ("trace(exp(A))", r"expm\(A\)"),
        ("-trace(A @ log(A))", r"logm\(A\)"),
    ],
)
def test_what_looks_like_a_matrix_function_warns(body, meant):
    with pytest.warns(CombdiffWarning, match=meant):
        cd.loads(f"def f(A: real[N, N], x: real[N]) = {body}")


@pytest.mark.parametrize(
    "body", ["sum(A^3)", "A @ x^-1", "let B = A^3; trace(B)", "trace(x[0]^2 * A)", "A^2 @ x"]
)
def test_plainly_elementwise_work_does_not_warn(body):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cd.loads(f"def f(A: real[N, N], x: real[N]) = {body}")
