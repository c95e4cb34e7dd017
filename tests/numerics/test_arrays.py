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


@pytest.mark.slow
def test_an_edit_to_a_callee_or_its_constant_is_noticed():
    Path("deo_dist/numerics").mkdir(parents=True)
    for name in ("arrays", "inlining", "references"):
        shutil.copy(ROOT / f"deo_dist/numerics/{name}.py", "deo_dist/numerics")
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


def test_compiling_counts_once_a_function_is_compiled_in_every_call():
    code = """
import numba
from deo_dist.runtime.host import clock

class Reader(numba.core.event.Listener):
    def on_start(self, event):
        readings.append(clock())
    on_end = on_start

readings = []
numba.core.event.register("numba:compile", Reader())
for _ in range(51):
    numba.njit(lambda: 1)()
assert readings[0] == readings[1] and readings[-2] < readings[-1]
"""
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert done.stderr.count("define it outside the simulator") == 1


def run_kernel(prelude="", **settings):
    Path("kernels.py").write_text(
        "import numpy as np\nfrom deo_dist.numerics.arrays import compiled\n\n"
        "@compiled\ndef total(count):\n    return np.sort(np.arange(count)).sum()\n"
    )
    code = f"{prelude}\nfrom kernels import total\nprint(total(5), len(total.signatures))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path("cache").absolute())} | settings
    return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_kernels_are_compiled_even_if_the_user_disables_numba_for_other_code():
    own = "import atexit, numba; atexit.register(lambda: print(type(numba.njit(lambda: 1)).__name__))"
    assert run_kernel(own, NUMBA_DISABLE_JIT="1").stdout.split() == ["10", "1", "function"]


@pytest.mark.slow
def test_nothing_is_cached_if_numba_has_renamed_its_source_stamp():
    renaming = """
import inspect
from numba.core import caching
exec(inspect.getsource(caching.IndexDataCacheFile).replace("._source_stamp", "._stamp"), vars(caching))
"""
    done = run_kernel(renaming)
    assert done.stdout.split() == ["10", "1"] and "compile its kernels again" in done.stderr
    assert not list(Path("cache").rglob("*.nbi"))
