"""A run stops inside a simulation that would never end, and a simulator's output goes to the right place."""

import json
import signal
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest
from cases import DEO, QUIETLY, alive, deo, save, until

from deo_dist import Study, solve

SIMULATORS = """
import ctypes, os, pathlib, sys

print("at import")

def endless(design, seed):
    pathlib.Path("begun").touch()
    while True:
        pass

def chatty(design, seed):
    print("from Python")
    print("a warning", file=sys.stderr)
    ctypes.CDLL(None).puts(b"from C")
    os.system("echo from a child")
    return {"wait": 2 / design["n"]}
"""
SIZES = {"decisions": {"n": {"min": 1, "max": 3}}, "constraint": [{"metric": "wait", "max": 1}]}


def study_of(function):
    Path("own.py").write_text(SIMULATORS)
    return save(Study(simulator={"function": f"own:{function}"}, **SIZES))


def spinning():
    """A loop without delay whose count would take for ever."""
    events = [{"name": "spin", "when": "n >= 1", "count": 10**15}]
    return Study(events={"event": events, "metrics": {"wait": {"last": {"spin": 1}}}}, **SIZES)


@pytest.mark.parametrize("kind", ["python", "compiled"])
def test_a_time_limit_ends_the_simulation_itself(kind):
    before = set(threading.enumerate())
    result = solve(study_of("endless") if kind == "python" else spinning(), time_limit=0.3, **QUIETLY)
    assert (result.status, result.stopped) == ("unknown", "time limit")
    until(lambda: set(threading.enumerate()) <= before, 30)


@pytest.mark.slow
@pytest.mark.parametrize(("sent", "workers"), [(signal.SIGINT, 0), (signal.SIGTERM, 1)])
def test_one_signal_ends_it(sent, workers):
    command = [*DEO, "solve", study_of("endless"), "--workers", str(workers), "--no-track", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as driver:
        try:
            until(Path("begun").exists)
            driver.send_signal(sent)
            assert json.loads(driver.communicate(timeout=60)[0])["stopped"] == "interrupted"
        finally:
            driver.kill()


@pytest.mark.slow
@pytest.mark.parametrize(("command", "workers"), [("solve", 0), ("solve", 1), ("bench", 1)])
def test_what_a_simulator_prints_goes_to_standard_error(command, workers):
    Path("trial.toml").write_text(f"study = {study_of('chatty')!r}")
    file = "trial.toml" if command == "bench" else "study.toml"
    done = deo(command, file, "--workers", workers, "--no-track", "--json")
    assert done.json["simulations"] == 3 and ":task_name:" not in done.stderr
    for line in ("at import", "from Python", "a warning", "from C", "from a child"):
        assert line in done.stderr


WITHOUT_INIT = """
import ctypes, subprocess, sys
ctypes.CDLL(None).prctl(36, 1, 0, 0, 0)  # orphans become this process's children, and it reaps none
print(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, flush=True)
sys.stdin.read()
"""


@pytest.mark.slow
def test_workers_end_with_their_driver_where_nothing_reaps_orphans():
    command = [
        sys.executable,
        "-c",
        WITHOUT_INIT,
        *DEO,
        "solve",
        study_of("endless"),
        "--workers=1",
        "--no-track",
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as container:
        driver, family = psutil.Process(int(container.stdout.readline())), []
        try:
            until(Path("begun").exists)
            family = driver.children(recursive=True)
            driver.kill()
            until(lambda: not alive(family), 60)
        finally:
            for process in alive([driver, *family]):
                process.kill()
