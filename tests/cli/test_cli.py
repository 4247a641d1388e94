import os
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from portable_cases import assert_same

import combdiff as cd
from combdiff.cli import main

TEXT = """domain T continuous
type Matrix = real[N, N] symmetric
def form(x: real[N], A: Matrix) = x @ A @ x
def file(x: real[N], A: Matrix) = solve(A, x)
def outer(y: real, g: real -> real) = g(y)^2
def cube(y: real) = y^3
def action(q: real[T]) = sum(t: diff(q[t], t)^2) / 2
"""
X, A = np.array([1.0, 2.0]), np.array([[2.0, 1.0], [1.0, 3.0]])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("f.cd").write_text(TEXT)
    np.savez("in.npz", x=X, A=A, y=2, q=np.arange(5.0) ** 2)

    def run(command, status=0):
        found, printed = main(shlex.split(command)), capsys.readouterr()
        assert found == status and "Traceback" not in printed.err and "failed on" not in printed.err, (
            printed.err
        )
        return printed.err if status else printed.out

    return run


def test_show_prints_programs(run):
    assert list(cd.loads(run("show f.cd"))) == list(cd.loads(TEXT))
    assert list(cd.loads(run("show f.cd --wrt x"))) == ["form_grad_x"]
    for stage in ("pullback", "simplified"):
        assert_same(cd.loads(run(f"show f.cd form --wrt x --stage {stage}")).form_grad_x(X, A), 2 * A @ X)
    assert run("show f.cd form --wrt x --latex").strip() == cd.loads(TEXT).form.grad("x").latex()


def test_show_every_stage(run):
    assert "B(contract)" in run("show f.cd form --wrt x --stage combinators")
    assert "N = 1000" in run("show f.cd form --wrt x --stage plan --size N=1000")
    for stage in ("combinators", "pullback", "plan"):
        assert run(f"show f.cd --stage {stage} --grid T=0:1:9").count("action") >= 1


def test_compile(run):
    run("compile f.cd --grid T=0:1:5 --function g=cube -o all.py")
    module = runpy.run_path("all.py")
    assert (module["form"](X, A), module["outer"](2)) == (X @ A @ X, 64)
    run("compile f.cd form --wrt x --wrt A -o all.py")
    assert_same(runpy.run_path("all.py")["form_grad_x_A"](X, A), (2 * A @ X, np.outer(X, X)))
    assert "jnp.einsum" in run("compile f.cd form --library jax")


def test_run(run):
    assert run("run f.cd form --data in.npz") == "form = 18.\n"
    assert run("run f.cd outer --wrt y --function g=cube --data in.npz") == "outer_grad_y = 192.\n"
    assert ", -2., -2., -2., " in run("run f.cd action --wrt q --grid T=0:4:5 --data in.npz")
    run("run f.cd form --wrt x,A --data in.npz -o out.npz")
    with np.load("out.npz") as saved:
        assert_same((saved["form_grad_x"], saved["form_grad_A"]), (2 * A @ X, np.outer(X, X)))
    np.save("other.npy", 2 * X)
    run("run f.cd file --data in.npz --data x=other.npy -o out.npz")
    with np.load("out.npz") as saved:
        assert_same(saved["file"], np.linalg.solve(A, 2 * X))


@pytest.mark.parametrize(("suffix", "module"), [("npy", "numpy"), ("h5", "h5py"), ("zarr", "zarr")])
def test_a_result_in_any_format_is_data_for_the_next_run(run, suffix, module):
    pytest.importorskip(module)
    Path("g.cd").write_text("def g(file: real[N]) = file @ file")
    for _ in range(2):
        run(f"run f.cd file --data in.npz -o file.{suffix}")
    assert float(run(f"run g.cd g --data file.{suffix}").split()[-1]) == pytest.approx(0.4)


@pytest.mark.parametrize("role", ["filters", "compressors"])
def test_zarr_s_pickle_codec_is_refused(run, role):
    zarr, numcodecs = pytest.importorskip("zarr"), pytest.importorskip("numcodecs")
    zarr.create_array("x.zarr", shape=(2,), dtype=float, zarr_format=2, **{role: [numcodecs.Pickle()]})
    assert "pickled data is never loaded" in run("run f.cd form --data in.npz --data x.zarr", 1)


def test_check(run):
    printed = run("check f.cd")
    assert all(name in printed for name in cd.loads(TEXT)) and "WRONG" not in printed
    Path("g.cd").write_text("def good(x: real) = x\ndef bad(x: real) = sqrt(-1 - x^2)")
    assert run("check g.cd", 1).startswith("g.cd:2:5: `bad` cannot be checked")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("compile broken.cd", "broken.cd:2:22: "),
        ("compile absent.cd", "combdiff: cannot read absent.cd"),
        ("compile f.cd from", "did you mean `form`"),
        ("compile f.cd file --wrt x", "f.cd:4:5: a gradient needs a scalar"),
        ("compile f.cd form --size M=3", "no domain `M`"),
        ("compile f.cd", "f.cd:7:5: `action` is over the continuous domain T; give it a grid"),
        ("run f.cd outer --data in.npz", "--function g=NAME"),
        ("run f.cd form", "`form` needs `x`, `A`"),
        ("run f.cd form --data absent.npz", "cannot read absent.npz: No such file"),
        ("run f.cd form --data f.cd", "cannot read f.cd: it is not a .npz"),
        ("run f.cd form --data cut.npz", "cannot read cut.npz"),
        ("run f.cd form --data objects.npz", "pickled data is never loaded"),
        ("run f.cd file --data singular.npz", "f.cd:4:5: `file` needs the inverse"),
    ],
)
def test_a_failure_is_explained_and_leaves_the_output_alone(run, command, message):
    Path("broken.cd").write_text("\ndef f(x: real) = x + y")
    Path("cut.npz").write_bytes(Path("in.npz").read_bytes()[:100])
    np.savez("objects.npz", x=np.array([None, {}]), A=A)
    np.savez("singular.npz", x=X, A=0 * A)
    Path("out").write_text("precious")
    before = sorted(os.listdir())
    assert message in run(f"{command} -o out", 1)
    assert Path("out").read_text() == "precious" and sorted(os.listdir()) == before


def test_a_failure_while_writing_leaves_the_output_alone(run, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    Path("out.npz").write_text("precious")
    monkeypatch.setattr(np, "save", full)
    assert "cannot write out.npz: No space" in run("run f.cd form --data in.npz -o out.npz", 1)
    assert Path("out.npz").read_text() == "precious" and sorted(os.listdir()) == ["f.cd", "in.npz", "out.npz"]


def test_an_output_replaces_neither_an_input_nor_a_directory(run):
    Path("mine.zarr").mkdir()
    assert "an input too" in run("compile f.cd form -o ./f.cd", 1)
    assert "an input too" in run("run f.cd form --data in.npz -o in.npz", 1)
    assert "it is a directory" in run("run f.cd form --data in.npz -o mine.zarr", 1)
    assert "no directory" in run("compile f.cd form -o absent/out.py", 1)


def test_as_a_process_with_an_ascii_console(tmp_path):
    (tmp_path / "é f.cd").write_text("def f(α: real) = α^2", "utf-8")
    command = [sys.executable, "-m", "combdiff", "show", "é f.cd", "--wrt", "α"]
    output = subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert "2 * α" in output.decode()
