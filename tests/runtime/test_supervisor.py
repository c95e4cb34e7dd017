import itertools
import json
import re
import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import faulty
import numpy as np
import psutil
import pytest
import tomli_w
from cases import DEO, QUIETLY, Memory, alive, deo, lines_in, mlflow_client, norm, run_on, save, until

from deo_dist import DeoError, InputError, Study, bench, resume, solve
from deo_dist.problem import Problem
from deo_dist.requests import with_gradient
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.local import InProcess
from deo_dist.runtime.memory import container_room, require_room
from deo_dist.runtime.tasks import prepare

OPTIMUM = min(
    sum(x)
    for x in itertools.product(range(1, 9), repeat=faulty.COUNT)
    if sum((j + 1) / value for j, value in enumerate(x)) <= faulty.LIMIT
)


def slow_study():
    shutil.copy(faulty.__file__, "model.py")
    return save(faulty.study("model:slow"))


def workers_of(driver):
    """Return the driver's processes, except Ray's idle agents, which take a minute to exit as orphans."""
    found = []
    for child in driver.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if "agent" not in str(child.cmdline()).lower() or "raylet" in child.name():
                found.append(child)
    return found


def journalled(folder):
    lines = Path(folder, "journal.jsonl").read_text().splitlines()
    return [tuple(design) for line in lines for design in json.loads(line)["designs"]]


@pytest.mark.parametrize("action", ["die", "hang"])
def test_a_worker_that_dies_or_hangs_is_replaced(ray, action, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("DEO_TASK_TIMEOUT", "2")
    result = solve(faulty.study(faulty.misbehaving(action, tmp_path / "done")), workers=2, track=False)
    assert (result.status, result.cost) == ("optimal", OPTIMUM)
    assert Path("done").exists() and "Repeating a simulation elsewhere" in caplog.text


@pytest.mark.parametrize(("action", "error"), [("raise", "ZeroDivisionError"), ("die", "4 times")])
def test_a_simulation_that_always_fails_stops_the_run(ray, action, error):
    with pytest.raises(DeoError, match=f"(?s)x0=.*{error}"):
        solve(faulty.study(faulty.misbehaving(action)), workers=2, out="run", track=False)
    assert not Path("run/result.json").exists() and all(design[5] != 6 for design in journalled("run"))


def test_a_benchmark_outlives_its_worker(ray, tmp_path):
    study = faulty.study(faulty.misbehaving("die", tmp_path / "done"))
    runs = bench({"study": study, "seeds": 2}, workers=2, track=False).runs
    assert runs["cost"].to_list() == [OPTIMUM] * 2 and Path("done").exists()


@pytest.mark.parametrize("workers", [0, 2])
def test_a_hung_simulator_fails_its_run_and_resume_tries_it_again(ray, workers, tmp_path, monkeypatch):
    monkeypatch.setenv("DEO_TASK_TIMEOUT", "2")
    Path("model.py").write_text(
        Path(faulty.__file__).read_text() + f"\nonce = misbehaving('hang', {str(tmp_path / 'done')!r})\n"
    )
    Path("trial.toml").write_text(tomli_w.dumps({"study": save(faulty.study("model:once")), "validate": 0}))
    found = bench("trial.toml", workers=workers, track=False, out="run")
    assert found.exit_code == 1 and "gave no answer in 2 s" in found.notes[0]
    again = resume("run", workers=0)
    assert (again.exit_code, again.by_run[0]["cost"]) == (0, OPTIMUM)


def test_a_containers_limit_counts_as_the_memory_there_is(tmp_path):
    Path("proc/self").mkdir(parents=True)
    Path("proc/self/cgroup").write_text("0::/job/step\n")
    for group, limit in (("job", "1000"), ("job/step", "max")):
        (folder := Path("sys/fs/cgroup", group)).mkdir(parents=True)
        for name, text in (("max", limit), ("current", "700"), ("stat", "anon 500\ninactive_file 200\n")):
            (folder / f"memory.{name}").write_text(text)
    assert list(container_room(tmp_path)) == [500]
    free = psutil.virtual_memory().available
    require_room(free // 100, 2)
    with pytest.raises(InputError, match="in each of 300 worker"):
        require_room(free // 100, 300)


def test_each_workers_copy_of_the_data_counts():
    stage = {"service": np.ones(1_000_000), "servers": {"max": 2}}
    study = Study(
        line={"stage": [stage]}, sample={"jobs": 9}, constraint=[{"metric": "throughput", "min": 1}]
    )
    with pytest.raises(InputError, match="worker"):
        prepare(Problem(study).model, psutil.virtual_memory().total // 4_000_000)


def test_results_that_arrive_twice_or_late():
    class Echoing(InProcess):
        held = ()

        def finished(self, timeout):
            fresh = super().finished(timeout)
            late, self.held = self.held, fresh
            return [*late, *(fresh if len(late) else ()), *late]

    journal = Memory()
    study = faulty.study(lambda design, seed: {"delay": faulty.delay(design)}, sample={"replicates": 2})
    result, *_ = run_on(Echoing(), study, journal=journal)
    designs = [design for record in journal for design in record["designs"]]
    assert result.cost == OPTIMUM and result.simulations == len(designs) == len(set(designs))


@pytest.mark.slow
@pytest.mark.parametrize(("sent", "workers", "moment"), [(signal.SIGKILL, 2, 60), (signal.SIGTERM, 0, 5)])
def test_a_killed_driver_is_resumed(sent, workers, moment):
    command = [*DEO, "solve", slow_study(), "--workers", str(workers), "--out", "run"]
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as driver:
        until(lambda: lines_in("run/journal.jsonl") >= moment)
        with pytest.raises(DeoError, match="in use by another run"):
            resume("run", **QUIETLY)
        family = workers_of(driver)
        folders = {
            Path(path) for p in family for path in re.findall(r"=(\S*/deo\w+)/session", " ".join(p.cmdline()))
        }
        driver.send_signal(sent)
    until(lambda: not alive(family))
    assert len(folders) == bool(workers) and not any(map(Path.exists, folders))
    client = mlflow_client()
    [killed] = client.search_runs(["1"])
    assert killed.info.status == "KILLED"

    before = journalled("run")
    with Path("run/journal.jsonl").open("a") as journal:
        journal.write('{"seconds":9,"designs":[[1,')
    result = deo("resume", "run", "--workers", 0, "--json").json
    assert (result["status"], result["cost"], result["reused"]) == ("optimal", OPTIMUM, len(before))
    undisturbed = solve(faulty.study(lambda design, seed: {"delay": faulty.delay(design)}), **QUIETLY)
    assert len(journalled("run")) == len(set(journalled("run"))) == undisturbed.simulations
    [run] = client.search_runs(["1"])
    assert (run.info.run_id, run.info.status) == (killed.info.run_id, "FINISHED")


@pytest.mark.slow
def test_a_killed_benchmark_is_resumed():
    Path("trial.toml").write_text(tomli_w.dumps({"study": slow_study(), "seeds": 3, "max_simulations": 150}))
    with psutil.Popen([*DEO, "bench", "trial.toml", "--out", "run", "--no-track"]) as driver:
        until(lambda: lines_in("run/runs/0003/journal.jsonl"))
        family = workers_of(driver)
        driver.kill()
    until(lambda: not alive(family), 40)
    finished, begun = Path("run/runs/0001/result.json").read_text(), journalled("run/runs/0003")
    runs = resume("run", workers=0).runs
    assert runs["simulations"].to_list() == [150] * 3 and runs["cost"].to_list() == [OPTIMUM] * 3
    assert Path("run/runs/0001/result.json").read_text() == finished
    assert json.loads(Path("run/runs/0003/result.json").read_text())["reused"] == len(begun)


@pytest.mark.slow
def test_a_run_out_of_time_is_given_more():
    study = slow_study()
    assert solve(study, time_limit=0.3, out="run", **QUIETLY).stopped == "time limit"
    assert resume("run", **QUIETLY).stopped == "time limit"
    assert resume("run", max_simulations=2, **QUIETLY).simulations == 2
    for name in (study, "model.py"):
        original = Path(name).read_text()
        Path(name).write_text(original + "# changed\n")
        with pytest.raises(InputError, match=f"{name} has changed"):
            resume("run", **QUIETLY)
        Path(name).write_text(original)
    assert resume("run", time_limit=300, **QUIETLY).cost == OPTIMUM


def test_what_one_evaluator_leaves_running_does_not_reach_the_next(pool):
    problem = Problem(norm(3))
    pool.load(problem.model)
    Evaluator(problem, pool).submit(with_gradient(problem), [problem.top])
    found = Evaluator(problem, pool, replicates=range(7, 8)).result(problem.top)
    assert found.values.tolist() == problem.model.simulate(np.array([problem.top], float), 7).tolist()
