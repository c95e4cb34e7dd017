import json
import os
import socket
import sqlite3
import subprocess
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest
from cases import DEO, deo, mlflow_client, norm, save

from deo_dist import Study, resume, solve, upload


@pytest.mark.slow
@pytest.mark.parametrize("listening", [False, True], ids=["down", "never answers"])
def test_without_mlflow_a_run_warns_once_and_is_uploaded_later(listening):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listening:
            server.listen()
        uri = f"http://user:hunter2@127.0.0.1:{server.getsockname()[1]}"
        settings = os.environ | {"MLFLOW_TRACKING_URI": uri, "MLFLOW_HTTP_REQUEST_TIMEOUT": "1"}
        done = deo("solve", save(norm(5)), "--workers", 0, "--out", "run", "--json", env=settings)
    assert (done.json["status"], done.json["mlflow_run_id"]) == ("optimal", None)
    assert done.stderr.count("warning") == 1 and "deo upload run" in done.stderr
    assert "hunter2" not in done.stderr + "".join(path.read_text() for path in Path("run").iterdir())

    identity = upload("run")
    client = mlflow_client()
    points = len(client.get_metric_history(identity, "upper_bound"))
    assert identity in deo("upload", "run").stdout
    assert len(client.search_runs(["1"])) == 1 and len(client.get_metric_history(identity, "cost")) == 1
    assert len(client.get_metric_history(identity, "upper_bound")) == points > 1


@pytest.mark.slow
def test_two_runs_at_once_in_one_working_folder():
    command = [*DEO, "solve", save(norm(6)), "--json"]
    drivers = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    results = [json.loads(driver.communicate()[0]) for driver in drivers]
    assert results[0]["design"] == results[1]["design"] and results[0]["run_dir"] != results[1]["run_dir"]
    assert {mlflow_client().get_run(result["mlflow_run_id"]).info.status for result in results} == {
        "FINISHED"
    }


def assert_equal_to_result(folder):
    result = json.loads(Path(folder, "result.json").read_text())
    run = mlflow_client().get_run(result["mlflow_run_id"])
    expected = {
        name: result[name] for name in ("cost", "lower_bound", "upper_bound", "simulations", "reused")
    }
    expected |= {f"design.{name}": value for name, value in result["design"].items()} | result["metrics"]
    expected |= {f"seconds.{name}": value for name, value in result["seconds"].items()}
    assert {name: run.data.metrics[name] for name in expected} == expected
    assert (run.data.tags["status"], run.data.tags["stopped"]) == (result["status"], str(result["stopped"]))


@pytest.mark.slow
def test_mlflow_ends_equal_to_the_result_after_a_shorter_second_leg():
    solve(norm(6), max_simulations=2, out="run", workers=0, progress=lambda now: time.sleep(1))
    assert_equal_to_result("run")
    assert resume("run", max_simulations=9999, workers=0).status == "optimal"
    assert_equal_to_result("run")


def test_an_outage_at_the_start_does_not_cancel_the_upload(caplog):
    Path("runs").touch()  # where the store's folder should be
    solve(norm(2), out="first", workers=0)
    assert "MLflow did not get" in caplog.text  # so the writer is up, and fails at once
    caplog.clear()

    def restore(now):
        if Path("runs").is_file():
            time.sleep(1)
            Path("runs").unlink()

    solve(norm(3), out="run", workers=0, progress=restore)
    assert "MLflow did not get" not in caplog.text
    assert_equal_to_result("run")


def test_parameters_that_an_outage_cut_off_are_sent_later():
    from deo_dist.runs.folder import RunFolder
    from deo_dist.runs.logged import parameters
    from deo_dist.runs.upload import Uploader

    solve(norm(2), out="run", workers=0, track=False)
    folder, store = RunFolder("run"), (f"sqlite:///{Path('store.db').absolute()}", "test", None, lambda: None)
    first, everything = Uploader(*store), parameters(folder)
    mlflow_client(store[0]).log_batch(first._run(folder), params=everything[:5])  # all that got through
    run = Uploader(*store).sync(folder.path, "FINISHED")
    assert mlflow_client(store[0]).get_run(run).data.params == {each.key: each.value for each in everything}


@pytest.mark.slow
def test_a_copy_of_the_empty_store_holds_nothing_of_another_folder(tmp_path, monkeypatch):
    from deo_dist.runs.new_store import create_store

    class Limited(sqlite3.Connection):
        serialize = deserialize = None  # as in some builds of Python

    monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, factory=Limited))

    def new_store(name):
        (tmp_path / name / "runs").mkdir(parents=True)
        monkeypatch.chdir(tmp_path / name)
        create_store(Path("runs/mlflow.db"))
        [default] = mlflow_client().search_experiments()
        assert default.artifact_location.endswith(f"{name}/mlruns/0")
        assert mlflow_client().create_experiment("mine") == "1"
        return Path("runs/mlflow.db").read_bytes()

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    new_store("first-project")
    [kept] = (tmp_path / "cache").glob("*.db")
    made, size = kept.stat().st_mtime_ns, kept.stat().st_size
    assert b"first-project" not in new_store("second-project")
    assert kept.stat().st_mtime_ns == made

    kept.write_bytes(kept.read_bytes()[: size // 2])
    new_store("after-damage")
    assert kept.stat().st_size == size

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(kept / "cannot-be-made"))
    new_store("without-a-cache")


NAMES = [
    *("待ち", "診察", "größe", "wait", "Wait", "resume", "résumé", "a.b", "only@one"),
    *("age <18", "age >18", "age _18", "a..b", "a._b", "a_.b", ".", "x" * 250 + "1", "x" * 250 + "2"),
    *("cost", "Cost", "metrics.cost", "design.n", "seconds.total", "true_lower_bound", "upper/bound"),
]


def awkward(design, seed):
    return {name: 100.0 + number for number, name in enumerate(NAMES)}


def awkward_study():
    return Study(
        simulator={"function": f"{__name__}:awkward"},
        decisions={name: {"min": k, "max": k} for k, name in enumerate(["n", "甲", "乙", "k<1", "k>1"], 1)},
        sample={"replicates": 2},
        constraint=[{"metric": name, "max": 999} for name in NAMES],
    )


def test_every_name_has_a_key_of_its_own():
    result = solve(awkward_study(), workers=0)
    logged = mlflow_client().get_run(result.mlflow_run_id).data
    given = awkward(None, 0)
    assert set(given.values()) <= set(logged.metrics.values())
    for name in ("待ち", "größe", "wait", "Wait", "a.b", "age _18", "a_.b", "metrics.cost"):
        assert logged.metrics[name] == given[name]
    assert logged.metrics["only_one"] == given["only@one"]
    assert (logged.metrics["cost"], logged.metrics["upper_bound"], logged.metrics["design.n"]) == (15, 15, 1)
    assert "true_lower_bound" not in logged.metrics
    assert sorted(v for key, v in logged.metrics.items() if key.startswith("design.")) == [1, 2, 3, 4, 5]
    assert sorted(v for key, v in logged.params.items() if ".min" in key) == list("12345")


def test_keys_differ_by_more_than_case_and_accents_on_a_store_that_may_ignore_those(monkeypatch):
    from deo_dist.runs.logged import final_points

    monkeypatch.setenv("MLFLOW_TRACKING_URI", "mysql://127.0.0.1/unused")
    points = final_points({"cost": 1, "metrics": awkward(None, 0)}, [], 0)
    assert len({point.key.lower().replace("é", "e") for point in points}) == len(NAMES) + 1
    assert {point.key: point.value for point in points}["cost"] == 1


def test_a_dotted_parameter_is_kept_beside_a_nested_one():
    from deo_dist.runs.folder import RunFolder
    from deo_dist.runs.logged import parameters

    folder = RunFolder.create("run", "solve", {"name": "x"}, settings={}, factors={"a.b": 1, "a": {"b": 2}})
    logged = {each.key: each.value for each in parameters(folder) if each.key.startswith("factors.a.b")}
    assert sorted(logged.values()) == ["1", "2"]


def test_a_store_of_another_mlflow_version_is_named_with_the_remedy(caplog):
    from deo_dist.runs.new_store import create_store

    Path("runs").mkdir()
    create_store(store := Path("runs/mlflow.db").absolute())
    with closing(sqlite3.connect(store)) as tables, tables:
        tables.execute("UPDATE alembic_version SET version_num = '451aebb31d03'")  # MLflow's first migration
    solve(awkward_study(), workers=0)
    assert f"`mlflow db upgrade sqlite:///{store}`" in caplog.text
