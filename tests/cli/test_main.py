import ipaddress
import json
import os
import signal
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path

import psutil
import pytest
from cases import DEO, QUIETLY, alive, changed, deo, lines_in, mlflow_client, norm, save, until

from deo_dist import InputError, simulate, solve

ALONE = ("--workers", 0, "--no-track")


@pytest.mark.slow
def test_a_first_solve_on_ray_is_proven_and_tracked(tmp_path):
    deo("init")
    assert "exists already" in deo("init", code=2).stderr
    Path("home").mkdir()
    result = deo("solve", "quickstart.toml", "--json", env=os.environ | {"HOME": str(tmp_path / "home")}).json
    assert result["status"] == "optimal" and result["metrics"]["mean_system_time"] <= 30
    assert result == json.loads(Path(result["run_dir"], "result.json").read_text())
    assert result["seconds"].keys() == {"total", "search", "simulation", "master", "processor"}
    assert not list(Path("home").glob(".ray*")) and not Path("mlruns").exists()

    client = mlflow_client()
    run = client.get_run(result["mlflow_run_id"])
    assert (run.info.status, run.data.tags["status"]) == ("FINISHED", "optimal")
    assert {
        "seed": "1",
        "method": "deo",
        "line.stage.2.servers.cost": "7.0",
    }.items() <= run.data.params.items()
    assert "versions.ray" in run.data.params and "seconds.search" in run.data.metrics
    assert run.data.metrics["simulations"] == result["simulations"]
    for name, direction in (("lower_bound", 1), ("upper_bound", -1)):
        history = sorted(
            client.get_metric_history(run.info.run_id, name), key=lambda m: (m.step, m.timestamp)
        )
        values = [point.value for point in history]
        assert values == sorted(values)[::direction] and values[0] != values[-1] == result["cost"]
    artifacts = {artifact.path for artifact in client.list_artifacts(run.info.run_id)}
    assert artifacts == {"study.toml", "result.json", "certificate.json", "packages.txt"}

    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    with subprocess.Popen([*DEO, "ui", "--port", str(port)], stdout=subprocess.PIPE, text=True) as ui:
        try:
            assert f"http://127.0.0.1:{port}" in ui.stdout.readline()
            family = psutil.Process(ui.pid).children(recursive=True)
            url = f"http://127.0.0.1:{port}/api/2.0/mlflow/runs/get?run_id={run.info.run_id}"
            assert json.load(urllib.request.urlopen(url))["run"]["info"]["run_name"] == "quickstart"
        finally:
            ui.terminate()
    until(lambda: not alive(family), 10)


@pytest.mark.slow
def test_ctrl_c_saves_the_best_design_and_leaves_nothing_behind():
    command = [*DEO, "solve", save(norm(20, jobs=20_000)), "--json", "--out", "run", "--workers", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, process_group=0) as process:
        try:
            until(lambda: lines_in("run/progress.jsonl") > 4)
            family = psutil.Process(process.pid).children(recursive=True)
            commands = " ".join(part for member in family for part in member.cmdline())
            ends = [
                end.ip.removeprefix("::ffff:")
                for member in [psutil.Process(process.pid), *family]
                for connection in member.net_connections()
                for end in (connection.laddr, connection.raddr)
                if end
            ]
        finally:
            os.killpg(process.pid, signal.SIGINT)
        result = json.load(process.stdout)
    assert ends and all(ipaddress.ip_address(end).is_loopback for end in ends)
    assert (
        "raylet" in commands and "dashboard/dashboard.py" not in commands
    )  # it would ask for cloud metadata
    assert process.returncode == 130
    assert result["status"] == "feasible" and 120 < result["lower_bound"] < result["cost"] < 200
    assert result == json.loads(Path("run/result.json").read_text())
    until(lambda: not alive(family), 5)
    assert mlflow_client().get_run(result["mlflow_run_id"]).info.status == "KILLED"


@pytest.mark.slow
def test_exit_codes():
    study = save(norm(5))
    assert deo("solve", study, "--max-simulations", 1, "--json", *ALONE, code=4).json["status"] == "unknown"
    impossible = save(
        changed(norm(5), constraint=[{"metric": "mean_system_time", "max": 1}]), "impossible.toml"
    )
    assert "best reachable" in deo("solve", impossible, *ALONE, code=3).stdout
    failed = deo("solve", "absent.toml", "--json", code=2)
    assert (
        failed.stderr == "error: cannot read absent.toml: No such file or directory\n"
        and failed.json["error"]
    )


@pytest.mark.slow
def test_names_stay_text():
    table = norm(2).table()
    table["line"]["stage"][0]["name"] = "[bold]:x:"
    shown = deo("solve", save(changed(norm(2), name="../up", line=table["line"])), *ALONE).stdout
    assert "[bold]:x:1" in shown and "utilisation" in shown
    assert [path.name[:3] for path in Path("runs").iterdir()] == ["up-"]


@pytest.mark.slow
def test_simulate_takes_a_design_in_either_form():
    study = save(norm(3))
    result = deo(
        "simulate", study, "--servers", "6,7,20", "--set", "s1.buffer_after=0", "--json", *ALONE
    ).json
    assert result["design"] == {"s1.servers": 6, "s2.servers": 7, "s3.servers": 20, "s1.buffer_after": 0}
    same = simulate(study, {"s2.servers": 7, "s3.servers": 20}, buffers=[0, 5], **QUIETLY)
    assert same.metrics == result["metrics"] != simulate(study, servers=[6, 7, 20], **QUIETLY).metrics
    assert same.stages["servers"].to_list() == [6, 7, 20]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"servers": [6, 7]}, "3 values, got 2"),
        ({"servers": [6, 0, 7]}, "s2.servers should be a whole number of at least 1"),
        ({"design": {"s1.server": 3}}, "did you mean 's1.servers'"),
        ({"design": {"s1.servers": "many"}}, "should be a number"),
        ({"seed": -1}, "sample.seed"),
    ],
)
def test_simulate_refuses_a_bad_design(keys, message):
    with pytest.raises(InputError, match=message):
        simulate(norm(3), **keys, **QUIETLY)


def test_a_folder_is_never_overwritten():
    first = solve(norm(3), out="run", **QUIETLY)
    with pytest.raises(InputError, match="already holds a run"):
        solve(norm(4), out="run", **QUIETLY)
    assert json.loads(Path("run/result.json").read_text())["design"] == first.design


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("cli.main", {"numpy", "numba", "pydantic", "ray", "mlflow"}),
        ("methods.deo.method", {"ray", "mlflow"}),
    ],
)
def test_heavy_libraries_load_only_where_needed(module, unwanted):
    code = f"import sys, deo_dist.{module}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not unwanted & set(loaded.split())
