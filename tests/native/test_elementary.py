"""The vectorised functions against NumPy in extended precision, and on every special value."""

import itertools

import mpmath
import numpy as np
import pytest
from scipy import special

from combdiff.native import machine
from combdiff.native.instructions import counter, integer, load
from combdiff.native.kernel import KernelArray, NativeKernel
from combdiff.native.nests import Nest, Statement, row_major
from combdiff.native.symbolic import Symbolic

pytestmark = pytest.mark.skipif(not machine.is_available(), reason="loops cannot be compiled here")

UNARY = (
    "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arctanh sign floor rint"
)
BINARY = "power arctan2 hypot remainder maximum minimum logaddexp"
SPECIAL = [0.0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, np.inf, -np.inf, np.nan, 1e22, -1e22, 709.7, -745, 88.7]


def natively(function, *arrays):
    """Runs a function of NumPy on the elements of vectors, in a compiled loop."""
    kind, i = "float" if arrays[0].real.itemsize == 4 else "double", counter("i", len(arrays[0]))

    def array(is_complex):
        return KernelArray(row_major((i.extent, *[2] * is_complex), kind), is_complex)

    def places(array):
        return [(i, integer(0)), (i, integer(1))] if array.is_complex else [(i,)]

    arguments = [array(np.iscomplexobj(x)) for x in arrays]
    value = function(*[Symbolic(kind, *[load(x.storage, place) for place in places(x)]) for x in arguments])
    result = array(value.is_complex)
    statements = tuple(Statement(result.storage, *pair) for pair in zip(places(result), value.parts))
    return NativeKernel([Nest((i,), statements)], arguments, [result])(*arrays)[0]


def samples(dtype, seed):
    rng, limits = np.random.default_rng(seed), np.finfo(dtype)
    sizes = np.exp(rng.uniform(np.log(float(limits.smallest_subnormal)), np.log(float(limits.max)), 4000))
    moderate = [rng.uniform(-scale, scale, 4000) for scale in (1, 4, 100, 750, 1e4, 1e8)]
    near = [1 + rng.normal(size=2000) / 100, np.pi / 2 * np.arange(2000)]
    return rng.permutation(np.concatenate([sizes, -sizes, *moderate, *near])).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", UNARY.split() + BINARY.split())
def test_real_functions_are_right_to_a_few_ulp(name, dtype):
    function = getattr(np, name)
    corners = np.array(list(itertools.product(SPECIAL, repeat=function.nin)), dtype).T
    arrays = [np.concatenate([corner, samples(dtype, seed)]) for seed, corner in enumerate(corners)]
    got = natively(function, *arrays)
    with np.errstate(all="ignore"):
        exact = function(*[x.astype(np.longdouble) for x in arrays])
        want = exact.astype(dtype)
        # A sum that cancels is right only relative to its terms.
        scale = np.maximum(abs(want), 1) if name == "logaddexp" else abs(want)
        errors = abs(got - exact) / np.spacing(scale)
    finite = np.isfinite(want)
    np.testing.assert_array_equal(got[~finite], want[~finite])
    assert errors[finite].max() < 4
    if name not in ("maximum", "minimum"):
        np.testing.assert_array_equal(np.signbit(got[want == 0]), np.signbit(want[want == 0]))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["erf", "erfc"])
def test_error_functions_are_right_to_a_few_ulp(name, dtype):
    x = np.concatenate([np.linspace(-6, 26 if dtype is np.float64 else 9, 700), [1e-30, -1e-9]]).astype(dtype)
    with mpmath.workdps(30):
        want = [float(getattr(mpmath, name)(float(value))) for value in x]
    np.testing.assert_allclose(natively(getattr(special, name), x), want, rtol=5 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    "name", ["erf", "erfc", "expit", "ndtr", "xlogy", "xlog1py", "gammaln", "psi", "j0", "kv"]
)
def test_special_functions_agree_with_scipy(name):
    function, x = getattr(special, name), np.concatenate([SPECIAL, np.linspace(-20, 20, 1001)])
    arrays = [x] if function.nin == 1 else [np.repeat([0, 0.5, 2], len(x)), np.tile(x, 3)]
    np.testing.assert_allclose(natively(function, *arrays), function(*arrays), rtol=1e-13, atol=1e-300)


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
@pytest.mark.parametrize("function", [np.exp, np.sqrt, np.abs, np.sign, np.angle, np.divide, np.multiply])
def test_complex_functions(function, dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    arrays = (rng.normal(size=(2, 1001, 2)) @ [1, 1j]).astype(dtype)[: getattr(function, "nin", 1)]
    arrays[0, :5] = 0, -4, 4, 2j, np.nan
    if function not in (np.exp, np.multiply):
        arrays[:, 10:20] *= np.finfo(dtype).max / 100
        arrays[:, 20:30] *= np.finfo(dtype).tiny * 100
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(natively(function, *arrays), function(*arrays), rtol=5 * eps)


def test_a_function_without_instructions_is_refused():
    with pytest.raises(TypeError):
        natively(np.spacing, np.ones(3))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("divisor", [0.1, -3, 1e-7, 2 - 2**-23])
def test_a_quotient_by_a_constant_is_rounded_as_a_division_is(divisor, dtype):
    with np.errstate(all="ignore"):
        x = np.concatenate([np.array([*SPECIAL, divisor], dtype), samples(dtype, 0)])
        x = x[~(abs(x) < np.finfo(dtype).tiny ** 0.7) | (x == 0)]
        got, want = natively(lambda x: x / divisor, x), x / dtype(divisor)
    np.testing.assert_array_equal(got, want)
    np.testing.assert_array_equal(np.signbit(got[want == 0]), np.signbit(want[want == 0]))
