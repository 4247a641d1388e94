import numpy as np
import pytest
from portable_cases import NAMES, PROGRAM, assert_same, case

import combdiff as cd
from combdiff.ir.definition import leaves

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")


def tracked(values):
    return [torch.tensor(x).requires_grad_(np.asarray(x).dtype.kind != "i") for x in values]


@pytest.mark.parametrize("name", NAMES)
def test_value_and_backward_pass_agree_with_numpy(name):
    function, values, ks, result, pulled = case(name)
    (x,) = tracked(values[:1])
    outputs = function(x, *values[1:])
    assert_same(outputs, result)
    torch.autograd.backward(list(leaves(outputs)), [torch.tensor(k) for k in ks])
    assert_same(x.grad, pulled)


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("quadratic", "wannier")])
def test_gradcheck_in_every_argument(name):
    function, values, *_ = case(name)
    assert torch.autograd.gradcheck(function, tracked(values), fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, tracked(values), fast_mode=True)


def test_gradcheck_entry_by_entry_of_a_hermitian_matrix():
    function, values, *_ = case("quadratic")
    assert torch.autograd.gradcheck(function, tracked(values))
    assert torch.autograd.gradgradcheck(function, tracked(values))


def test_a_symmetric_argument_passes_its_gradient_on():
    function, (x, A), *_ = case("quadratic")
    x, B = tracked([x, np.triu(A)])
    ours, theirs = (
        torch.autograd.grad(f(x, B + B.mH), (x, B)) for f in (function, lambda x, A: (x.conj() @ A @ x).real)
    )
    assert_same(ours, tuple(y.numpy(force=True) for y in theirs))


def test_an_assumption_is_not_applied_before_differentiating():
    f = cd.loads("def f(x: real[E], U: real[N, E]) = assume U' @ U == eye(E); sum(p: (U @ x)[p]^2)^2").f
    values = [np.array([1.0, 2.0]), np.linalg.qr(np.random.default_rng(0).normal(size=(3, 2)))[0]]
    assert_same(f.options(checks="full")(*map(torch.tensor, values)), 25.0)
    with pytest.raises(cd.CombdiffError, match="does not hold"):
        f.options(checks="full")(torch.ones(2), torch.ones(3, 2))
    assert torch.autograd.gradcheck(f, tracked(values))
    assert torch.autograd.gradgradcheck(f, tracked(values))


@pytest.mark.parametrize("name", ["quadratic", "springs", "implicit"])
def test_vmap_and_the_other_transforms(name):
    function, (x, *rest), *_ = case(name)
    points = np.stack([x, 2 * x], axis=1)
    gradients = torch.vmap(torch.func.grad(lambda x: function(x, *rest)), in_dims=1)(torch.tensor(points))
    assert_same(gradients, np.stack([function.grad("x")(point, *rest) for point in points.T]))
    if name != "quadratic":
        assert_same(torch.func.hessian(function)(torch.tensor(x), *rest), function.hessian("x")(x, *rest))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_precision_is_kept(dtype):
    function, (x, W), _, result, _ = case("layer")
    x = torch.tensor(x, dtype=dtype, requires_grad=True)
    y = function(x, W)
    y += 0
    y.sum().backward()
    assert y.dtype == x.grad.dtype == dtype
    assert_same(y.double(), result, 10 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("name", ["wannier", "matrices", "stencil", "springs"])
def test_the_device_is_kept(name):
    function, values, *_ = case(name)
    x = torch.tensor(values[0], device="meta", requires_grad=True)
    y = function(x, *values[1:])
    assert y.is_meta and torch.autograd.grad(y, x, y.detach())[0].is_meta


def test_bound_tensors_are_read_at_each_call_and_get_gradients():
    function, (x, A), *_ = case("quadratic")
    (leaf,) = tracked([A.real])
    bound = function.bind(A=leaf)
    with torch.no_grad():
        leaf *= 2
    bound(x).backward()
    assert_same(bound(x), function(x, 2 * A.real))
    assert_same(leaf.grad, function.grad("A")(x, A).real)
    assert_same(function.bind(A=A)(torch.tensor(x)), function(x, A))


def test_function_parameters():
    program = cd.loads(
        "def f(x: real[N], g: real -> real) = sum(i: g(x[i]))  def h(y: real, a: real) = a * y^2"
    )
    x, a = tracked([np.arange(3.0), 2.0])
    assert_same(
        torch.autograd.grad(program.f(x, (torch.sin, lambda y, k: k * y.cos())), x), np.cos([0, 1, 2])
    )
    assert_same(torch.autograd.grad(program.f(x, program.h.bind(a=a)), a), 5.0)
    with pytest.raises(cd.CombdiffError, match="`g` uses a tensor that requires a gradient"):
        program.f(x, (lambda y: a * y, lambda y, k: a * k))


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("quadratic", [torch.ones(2), torch.ones(2, 2).triu()], "`A` does not have its declared symmetry"),
        ("quadratic", [torch.ones(2), torch.eye(3)], "`A` has 3 elements along N"),
        ("quadratic", [torch.ones(2), torch.eye(2, device="meta")], "`A` is on meta"),
        ("stencil", [torch.ones(2) * 1j], "`x` is declared real"),
        ("springs", [torch.ones(2), torch.tensor([-1]), [0]], "`head` has the entry -1"),
        ("springs", [torch.ones(2), torch.ones(1), [0]], "`head` is an index table"),
    ],
)
def test_bad_arguments(name, values, message):
    with pytest.raises(cd.CombdiffError, match=message):
        PROGRAM[name](*values)


def test_failures_of_kernels_are_reported():
    program = cd.loads("def f(A: real[N, N]) = inv(A)  def g(x: real) = root(fn(y: real) -> y^2 + x, 1)")
    with pytest.raises(cd.CombdiffError, match="singular"):
        program.f(torch.ones(2, 2))
    with pytest.raises(cd.CombdiffError, match="did not converge"):
        program.g(torch.tensor(3.0))


def test_it_can_be_called_inside_torch_compile():
    f, (x,) = cd.loads("def f(x: real[N]) = sum(i: sin(x[i]))").f, tracked([np.arange(3.0)])
    torch.compile(lambda x: 2 * f(x), backend="eager")(x).backward()
    assert_same(x.grad, 2 * np.cos([0, 1, 2]))
