"""Machine code on disk is used again only while all its source is the same."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from cases import ROOT

CALLER = """from deo_dist.numerics.arrays import compiled
from deo_dist.callee import twice


@compiled
def answer():
    return twice()
"""
CALLEE = """from deo_dist.numerics.arrays import inlined
from deo_dist.constants import BASE


@inlined
def twice():
    return 2 * BASE
"""


def test_an_edit_to_a_callee_or_its_constant_is_noticed():
    Path("deo_dist/numerics").mkdir(parents=True)
    shutil.copy(ROOT / "deo_dist/numerics/arrays.py", "deo_dist/numerics")
    files = {"__init__": "", "caller": CALLER, "callee": CALLEE, "constants": "BASE = 1"}

    def answer_and_hits():
        for name, text in files.items():
            Path("deo_dist", f"{name}.py").write_text(text)
        code = "from deo_dist.caller import answer; print(answer(), len(answer.stats.cache_hits))"
        settings = os.environ | {"PYTHONPATH": str(Path.cwd())}
        return subprocess.check_output([sys.executable, "-B", "-c", code], env=settings, text=True).split()

    assert [answer_and_hits(), answer_and_hits()] == [["2", "0"], ["2", "1"]]
    files["callee"] = CALLEE.replace("2 *", "3 *")
    assert answer_and_hits() == ["3", "0"]
    files["constants"] = "BASE = 5"
    assert answer_and_hits() == ["15", "0"]


CLOCKS = """
import sys, threading
from deo_dist.runtime.host import clock, processor_seconds

assert ("numba" in sys.modules) == {imported_first}
import numba.extending

readings = []


def read():
    readings.append((clock(), processor_seconds()))


def step(): ...


@numba.extending.overload(step)
def compile_step():
    read()
    numba.njit(lambda: 1)()  # a nested compilation
    other = threading.Thread(target=read)
    other.start()
    other.join()
    return lambda: None


read()
numba.njit(lambda: step())()
sum(range(10**6))
read()
before, *during, after = readings
assert len(during) >= 2 and len(set(during)) == 1, readings
assert all(first <= middle < last for first, middle, last in zip(before, during[0], after)), readings
"""


@pytest.mark.parametrize("imported_first", [False, True])
def test_the_clocks_stand_still_while_numba_compiles(imported_first):
    code = "import numba" * imported_first + CLOCKS.format(imported_first=imported_first)
    subprocess.run([sys.executable, "-c", code], check=True)
