"""Mistakes get a message with a place, and input as people bring it gives the clean result."""

import fuzz_parser
import numpy as np
import pytest
from oracles import assert_close, define

import combdiff as cd

F = "def f(x: real[N], A: real[N, M]) =\n  "

# Each has a § where the caret belongs, and some words of its message.
MISTAKES = [
    (F + "sum(i: x[i] * §* 2)", "expected an expression"),
    (F + "sum(i: x[i]§", "ends too early"),
    (F + "x §$ x", "DOLLAR SIGN"),
    (F + "A§ᵀ", "MODIFIER LETTER CAPITAL T"),
    (F + "x §· x", "ambiguous"),
    (F + "A§⁻¹", "ambiguous"),
    (F + "sum(idx: x[§idz])", "did you mean `idx`"),
    (F + "§sigmod(x)", "did you mean `sigmoid`"),
    (F + "sum(i: §A[i])", "`A` has 2 axes"),
    (F + "sum(i: x[i] * A[0, §i])", "ranges over N"),
    (F + "sum(i: x[§i + 1])", "if i + 1 < N"),
    (F + "sum(i if i + 1 < N: x[§i - 1])", "if i - 1 >= 0"),
    (F + "x[§-1]", "can leave the domain"),
    (F + "sum(i: x[i §* i])", "whole number"),
    (F + "sum(§i: 1)", "nothing tells the domain"),
    (F + "A §@ x", "cannot join"),
    (F + "§x + A", "shapes"),
    (F + "§inv(A)", "square"),
    (F + "§relu(1j * x)", "needs a real value"),
    (F + "§f(x, A)", "recursive"),
    (F + "x\ndef §f(y: real) = y", "already defined"),
    (F + "x\ndef g = §grad(f, x)", "needs a scalar"),
    (F + "x @ x\ndef g = §grad(f, a)", "did you mean `A`"),
    (F + "x @ x\ndef g(y: real[N]) = §f(y)", "takes 2 arguments"),
    (F + "sum(i: diff(x[i], §i))", "continuous"),
    ("def f(x: real, §x: real) = x", "two parameters"),
    ("def f(x: §reel) = x", "did you mean `real`"),
    ("type T = real[N, M] §symmetric", "cannot exchange"),
    ("type T = real[N] where §[i] = [-i]", "cannot be negated"),
    ("type T = real[N, N] where [i,j] = §[i,i]", "permutation"),
    ("def f(x: real) = §1e99999", "digits"),
    ("def f(x: §real[" + ", ".join("N" * 33) + "]) = x", "at most 32"),
    (
        "def q(x: real[N], S: real[N, N] symmetric) = x @ S @ x\ndef g(x: real[N], A: real[N, N]) = §grad(q, x)(x, A)",
        "not known to have",
    ),
]


@pytest.mark.parametrize(("text", "words"), MISTAKES)
def test_mistake_in_a_program(text, words):
    with pytest.raises(cd.CombdiffError) as caught:
        cd.loads(text.replace("§", ""))
    before = text[: text.index("§")].split("\n")
    assert (caught.value.line, caught.value.column) == (len(before), len(before[-1]) + 1)
    assert words in str(caught.value) and str(caught.value).endswith("^")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("def f(x: real) = " + "sin(" * 5000 + "x" + ")" * 5000, "nested"),
        ("def f(x: real) = " + "-" * 5000 + "x", "nested"),
        ("#" * (16 * 2**20 + 1), "larger than"),
        ("def f(x: real) = x * 10^10^10", "too many digits"),
        ("type T = real[N,N,N,N,N,N,N,N,N] where [a,b,c,d,e,f,g,h,i] = [b,c,a,d,e,f,g,h,i]"
         " and [a,b,c,d,e,f,g,h,i] = [b,c,d,e,f,g,h,i,a]", "more than 5040"),
    ],
    ids=["calls", "signs", "size", "power", "group"],
)  # fmt: skip
def test_limits_are_refused_clearly(text, words):
    with pytest.raises(cd.CombdiffError, match=words):
        str(cd.loads(text).f)


def test_symmetry_that_forces_zero_warns():
    with pytest.warns(cd.CombdiffWarning, match="only the tensor of zeros"):
        cd.loads("type T = real[N, N, N] where [i,j,k] = [j,i,k] and [i,j,k] = -[i,k,j]")


CLEAN = "# Énergie\ndef f(é: complex[N], a: real) =\n\t-a^2 * (é' @ é) * 2\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, ending):
    path = tmp_path / "mon modèle.cd"
    path.write_bytes(CLEAN.replace("\n", ending).encode(encoding))
    assert str(cd.load(path).f) == str(define(CLEAN))


@pytest.mark.parametrize("pasted", ["−a²\u00a0·\u2009(é† @ é) × 2", "–a² ⋅ (e\u0301’ @ é)\u200b* 2"])
def test_text_pasted_from_a_paper(pasted):
    assert str(define(f"def f(é: complex[N], a: real) = {pasted}")) == str(define(CLEAN))


FORM = define("def f(x: real[N], A: real[N, N] symmetric) = x @ A @ x").grad("x")
MATRIX = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        read_only,
        lambda a: a.astype(np.int8),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    ],
)
def test_arrays_as_people_pass_them(convert):
    result = FORM(convert(MATRIX[0]), convert(MATRIX))
    assert_close(result, 2 * MATRIX @ MATRIX[0])
    assert result.dtype == np.float64


def test_memory_map(tmp_path):
    np.save(tmp_path / "A.npy", MATRIX)
    assert_close(FORM(MATRIX[0], np.load(tmp_path / "A.npy", mmap_mode="r")), 2 * MATRIX @ MATRIX[0])


@pytest.mark.parametrize("size", [0, 1, 2])
def test_smallest_sizes(size):
    f = define(
        "def f(x: real[N]) = sum(i if i + 2 < N: x[i] * x[i + 2]) + sum(i, j if i < j: 1) + x @ x".replace(
            "i, j if", "i in N, j if"
        )
    )
    assert_close(f.value_and_grad("x")(np.ones(size)), (size + size // 2, np.full(size, 2.0)))


def test_single_precision_stays_single():
    f = define("def f(x: complex[N], s: real) = sum(i: i * sqrt(2) * pi * exp(1) * abs2(s * x[i]) / N)")
    value, gradient = f.value_and_grad("x")(np.ones(3, np.complex64), 0.1)
    assert (value.dtype, gradient.dtype) == (np.float32, np.complex64)


def test_results_share_no_memory():
    f, x, c = define("def f(x: real[N], c: real[N]) = (x, x, 2 * c, re(x))"), np.ones(3), np.ones(3)
    bound = f.bind(c=c)
    arrays = [x, c, *bound(x), *bound(x)]
    assert not any(np.shares_memory(a, b) for n, a in enumerate(arrays) for b in arrays[:n])


@pytest.mark.parametrize(
    ("parameters", "arguments", "words"),
    [
        ("x: real[N], y: real[N]", ([1], [1, 2]), "`y` has 2 elements along N"),
        ("x: real[N]", ([[1]],), "`x` is declared with the axes"),
        ("x: real[N]", ([1j],), "`x` is declared real"),
        ("x: real[N]", (["a"],), "`x` must be an array of numbers"),
        ("x: real[N]", ([[1], [1, 2]],), "`x` is not an array"),
        ("x: real[N]", (None,), "`x` must be"),
        ("x: real[N]", (), "lacks `x`"),
        ("x: real[3]", ([1, 2],), "`x` has 2 elements"),
        ("x: real[B]", ([1, 2],), "odd size"),
        ("x: real[B] where [b] = [-b]", ([1, 2, 3],), "`x` does not have its declared symmetry"),
        ("x: complex[N, N] hermitian", (1j * np.eye(50),), "`x` does not have"),
        ("x: real[N], at: index(N)[M]", ([1, 2], [0, 2]), "`at` has the entry 2"),
        ("x: real[N], at: index(N)[M]", ([1, 2], [-1]), "`at` has the entry -1"),
        ("x: real[N], at: index(N)[M]", ([1, 2], [0.5]), "`at` is an index table"),
        ("x: real[T]", ([1, 2],), "discretize"),
    ],
)
def test_mistake_in_an_argument(parameters, arguments, words):
    with pytest.raises(cd.CombdiffError, match=words):
        define(f"domain B centered domain T continuous def f({parameters}) = x")(*arguments)


def test_constant_subscript_needs_its_element():
    with pytest.raises(cd.CombdiffError, match="N = 2 is too small"):
        define("def f(x: real[N]) = x[2]").grad("x")([1, 2])


def test_singular_matrix():
    with pytest.raises(cd.CombdiffError, match="singular"):
        define("def f(A: real[N, N]) = inv(A)")(np.ones((2, 2)))


def test_levels_of_checking():
    A = np.ones((100, 100))
    A[3, 77] = 2
    x = np.ones(100)
    FORM.options(checks="none")(x, np.triu(A))
    with pytest.raises(cd.CombdiffError, match=r"A\[3, 77\] should equal A\[77, 3\]"):
        FORM.options(checks="full")(x, A)
    f = define("def f(U: real[N, M]) = assume U' @ U == eye(M); trace(U @ U')").options(checks="full")
    assert f(np.eye(3, 2)) == 2
    with pytest.raises(cd.CombdiffError, match="assumption 1 of `f` does not hold for `U`"):
        f(np.ones((3, 2)))


def test_mutated_programs_give_a_result_or_an_error():
    assert {fuzz_parser.exercise(fuzz_parser.mutated(seed)) for seed in range(300)} == {True, False}


@pytest.mark.parametrize("identity", ["det(A) == A", "(A - A) @ A == eye(N)"])
def test_assumption_that_cannot_be_used_has_a_place(identity):
    with pytest.raises(cd.CombdiffError, match="assume") as caught:
        cd.loads(f"def f(A: real[N, N]) =\n assume {identity}; det(A) * A")
    assert caught.value.line == 2


def test_defs_that_double_are_refused_before_they_are_written_out():
    doubling = "".join(f"def f{n + 1}(x: real[N]) = f{n}(f{n}(x))\n" for n in range(60))
    with pytest.raises(cd.CombdiffError, match="`f16` has more than 200,000 operations"):
        cd.loads("def f0(x: real[N]) = sin(x) * x\n" + doubling)
    sharing = "".join(f"def f{n + 2}(x: real) = f{n + 1}(x) * f{n}(x)\n" for n in range(60))
    assert cd.loads("def f0(x: real) = x\ndef f1(x: real) = cos(x)\n" + sharing).f61.parameters == ("x",)
