"""egglog inside someone else's process."""

import os
import subprocess
import sys

import pytest

PRELUDE = """
import multiprocessing, os, sys
import numpy as np
import combdiff as cd

def slope(n):
    f = cd.loads(f"def f(x: real[N], A: real[N, N] symmetric) = (x @ A @ x)^{n}").f
    return f.grad("x")(np.ones(2), np.eye(2))[0]
"""

FORKS = """
assert slope(1) == 2
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map(slope, [2, 3]) == [8, 24]
for n in (4, 5):
    if child := os.fork():
        sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    assert slope(n) == n * 2**n
"""

IMPORTS = """
assert slope(1) == 2 and "egglog" not in sys.modules
import egglog.bindings
egglog.bindings.EGraph()
assert egglog.EGraph().extract(egglog.i64(1) + 2).value == 3 and slope(2) == 8
if not os.fork():
    os._exit(slope(3) != 24 or sys.modules["egglog.bindings"] is not egglog.bindings)
assert os.wait()[1] == 0
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("script", [FORKS, IMPORTS], ids=["workers and their children", "a later import"])
def test_in_a_process_of_its_own(script):
    subprocess.run([sys.executable, "-c", PRELUDE + script], check=True, timeout=120)
