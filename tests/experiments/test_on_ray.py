"""How a benchmark shares out its actors, and its estimate of the time left."""

import os
import threading
import time
from pathlib import Path

import pytest
from cases import QUIETLY, norm

from deo_dist import InputError, Method, bench
from deo_dist.experiments import forecast
from deo_dist.experiments.forecast import Forecast, Kind

SAME = ["status", "design", "value", "true_value", "simulations", "replications"]


class Sweep(Method):
    def solve(self, search):
        search.evaluate([(x,) for x in range(30)])


def callers(log):
    return len(list(Path(log).iterdir()))


def gated(design, seed, log, company):
    """Is slow until `company` processes have called it."""
    Path(log, str(os.getpid())).touch()
    if callers(log) < company:
        time.sleep(2)
    return {"loss": (design["x"] - 11) ** 2 + seed % 7}


def experiment(company, function=gated, **keys):
    (log := Path(f"log{len(list(Path().glob('log*')))}")).mkdir()
    simulator = {"function": function, "arguments": {"log": str(log.absolute()), "company": company}}
    study = {"simulator": simulator, "decisions": {"x": {"max": 29}}, "objective": {"minimize": "loss"}}
    return {"study": study, "method": [Sweep], "validate": 2} | keys


def test_idle_actors_help_a_run_with_a_budget_and_change_no_result(ray):
    helped = bench(experiment(3, max_simulations=25), workers=3, track=False)
    assert callers("log0") == 3 and helped.runs["borrowed"].to_list() == [2]
    assert "lend = false" in str(helped.notes)
    assert helped.runs[SAME].equals(bench(experiment(1, max_simulations=25), **QUIETLY).runs[SAME])


def slow(design, seed, log, company):
    Path(log, str(os.getpid())).touch()
    time.sleep(0.2)
    return {"loss": design["x"]}


@pytest.mark.parametrize("keys", [{"time_limit": 60}, {"lend": False}])
def test_a_timed_run_keeps_its_own_cpus(ray, keys):
    methods = [{"name": Sweep, "cpus": 2}]
    found = bench(experiment(0, slow, max_simulations=30, method=methods, **keys), workers=4, track=False)
    assert callers("log0") == 2 and found.runs["borrowed"].to_list() == [0]


def only_at_home(design, seed, log, company):
    """Crashes or raises in any process but the first that calls it."""
    Path(log, str(os.getpid())).touch()
    first = Path(log).with_suffix(".first")
    if not first.exists():
        first.write_text(str(os.getpid()))
    if first.read_text() != str(os.getpid()):
        os._exit(1) if company else 1 / 0
    time.sleep(1 if callers(log) < 2 else 0)
    return {"loss": (design["x"] - 11) ** 2}


@pytest.mark.parametrize("crashes", [0, 1])
def test_a_task_that_fails_on_a_helper_is_repeated_by_the_run(ray, crashes):
    found = bench(experiment(crashes, only_at_home, max_simulations=30), workers=2, track=False)
    assert callers("log0") >= 2 and found.runs["design", "error"].rows() == [("11", None)]


def test_a_simulator_that_acquires_something_unpicklable_runs_on_alone(ray):
    held = []

    def locking(design, seed):
        held[:] = held or [threading.Lock()]
        return {"wait": 6 / design["x"] + seed % 3 / 100}

    study = {"simulator": {"function": locking}, "decisions": {"x": {"min": 1, "max": 4}}}
    study["constraint"] = [{"metric": "wait", "max": 2.5}]
    methods = [{"name": "deo", "confidence": 0.9}]
    found = bench({"study": study, "method": methods, "max_replications": 9000}, workers=1, track=False)
    assert found.runs["design", "error"].rows() == [("3", None)]


def test_cpus_of_a_method_come_before_those_of_a_problem(ray):
    problems = [{"name": "small", "study": norm(2, jobs=300)}, {"name": "wide", "study": norm(3), "cpus": 3}]
    table = {"problem": problems, "method": ["deo", {"name": "greedy", "cpus": 2}], "max_simulations": 60}
    with pytest.raises(InputError, match="cpus = 3, more than --workers 2"):
        bench(table, workers=2)
    assert bench(table, workers=3, track=False).runs[SAME].equals(bench(table, **QUIETLY).runs[SAME])


def test_the_time_left_follows_the_longest_run(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(forecast.time, "monotonic", lambda: now[0])
    short, long, clock = Kind("short", "m", 1), Kind("long", "m", 1), Forecast()
    clock.expect([short] * 9 + [long])
    assert clock.estimate(4) == (None, 10)
    clock.begin("a", short)
    now[0] = 2
    clock.observe("a", 1.0, 1)
    clock.end("a", short)
    assert clock.estimate(4) == (9 * 2 / 4, 1)  # nothing is known of the long run yet
    clock.begin("b", long)
    now[0] = 12
    clock.observe("b", 0.1, 1)
    assert clock.estimate(4) == (pytest.approx(90), 0)
    clock.observe("b", 0.1, 3)
    assert clock.estimate(4) == (pytest.approx(30), 0)
