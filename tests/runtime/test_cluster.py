import json
import os
import shlex
import shutil
import subprocess
import sys
from contextlib import contextmanager
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import faulty
import jsonschema
import kubernetes_validate
import psutil
import pytest
import tomli_w
import yaml
from cases import DEO, QUIETLY, ROOT, alive, deo, exponential, lines_in, mlflow_client, norm, save, until
from relay import overworked

from deo_dist import Study, resume, solve

TOOLS = Path(sys.executable).parent


class Local:
    def __init__(self, folder, *options):
        self.folder = folder
        exports = self("up", *options).splitlines()
        self.env = os.environ | dict(shlex.split(line)[1].split("=", 1) for line in exports)

    def __call__(self, *arguments):
        command = [sys.executable, ROOT / "clusters/local.py", *map(str, arguments), "--folder", self.folder]
        return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout

    def processes(self, *names):
        started = json.loads((self.folder / "state.json").read_text())["processes"]
        leaders = [psutil.Process(started[name][0]) for name in names or started]
        return [process for leader in leaders for process in (leader, *leader.children(recursive=True))]

    def simulating_on(self, node):
        try:
            return any(process.name().startswith("ray::Worker") for process in self.processes(node))
        except psutil.Error:
            return False


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    local = Local(tmp_path_factory.mktemp("cluster"), "--nodes", 2, "--mlflow")
    yield local
    family = local.processes()
    local("down")
    until(lambda: not alive(family), 20)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"RAY_AUTH_TOKEN": "0" * 64}, "wrong token"),
        ({"RAY_AUTH_TOKEN_PATH": "", "HOME": "."}, "wrong token"),
        ({"RAY_ADDRESS": "127.0.0.1:9"}, "wrong address"),
    ],
)
def test_a_wrong_token_or_address_is_named(cluster, change, message):
    assert message in deo("solve", save(norm(3)), "--no-track", code=1, env=cluster.env | change).stderr


@pytest.mark.slow
def test_a_wrong_version_is_named(cluster):
    Path("sitecustomize.py").write_text("import platform\nplatform.python_version = lambda: '3.99.0'\n")
    failed = deo(
        "solve", save(norm(3)), "--no-track", code=1, env=cluster.env | {"PYTHONPATH": str(Path.cwd())}
    )
    assert "wrong version" in failed.stderr and "3.99.0" in failed.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("level", "code"), [("minor", 0), ("patch", 1)])
def test_another_patch_release_of_python_is_accepted_if_ray_accepts_it(cluster, level, code):
    other = "{}.{}.99".format(*sys.version_info)
    Path("sitecustomize.py").write_text(f"import platform\nplatform.python_version = lambda: '{other}'\n")
    settings = {"PYTHONPATH": str(Path.cwd()), "RAY_DEFAULT_PYTHON_VERSION_MATCH_LEVEL": level}
    done = deo("solve", save(norm(3)), "--no-track", code=code, env=cluster.env | settings)
    assert ("wrong version" in done.stderr) == bool(code)


@pytest.mark.slow
def test_a_submitted_job_brings_its_data_and_reaches_mlflow(cluster, tmp_path):
    Path("job").mkdir()
    Path("job/times.csv").write_text("t\n" + "2\n3\n5\n" * 99)
    line = {"arrivals": exponential(1), "stage": [{"service": {"file": "times.csv"}, "servers": {"max": 9}}]}
    save(Study(line=line, constraint=[{"metric": "mean_system_time", "max": 4}]), "job/study.toml")
    submit = [
        TOOLS / "ray",
        "job",
        "submit",
        "--address",
        cluster.env["RAY_API_SERVER_ADDRESS"],
        "--working-dir",
        "job",
    ]
    subprocess.run(
        [*submit, "--", *DEO, "solve", "study.toml", "--out", tmp_path / "run"], env=cluster.env, check=True
    )
    result = json.loads(Path("run/result.json").read_text())
    assert result["cost"] == solve("job/study.toml", **QUIETLY).cost
    run = mlflow_client(cluster.env["MLFLOW_TRACKING_URI"]).get_run(result["mlflow_run_id"])
    assert run.info.status == "FINISHED"
    token = Path(cluster.env["RAY_AUTH_TOKEN_PATH"]).read_text()
    assert token not in str(run.to_dictionary()) + "".join(path.read_text() for path in Path("run").iterdir())


def track_twenty_runs(cluster, experiment, **settings):
    """Run a benchmark, and check that the server holds it whole and nothing twice."""
    Path("trial.toml").write_text(tomli_w.dumps({"study": norm(2, jobs=200).table(), "seeds": 20}))
    settings = cluster.env | {"RAY_ADDRESS": "", "MLFLOW_EXPERIMENT_NAME": experiment} | settings
    done = deo("bench", "trial.toml", "--workers", 0, "--json", env=settings)
    parent = done.json["mlflow_run_id"]
    assert parent, done.stderr
    client = mlflow_client(cluster.env["MLFLOW_TRACKING_URI"])
    runs = client.search_runs([client.get_run(parent).info.experiment_id])
    assert [
        (run.info.status, run.data.tags.get("mlflow.parentRunId"), run.data.metrics.get("gap"))
        for run in runs
        if run.info.run_id != parent
    ] == [("FINISHED", parent, 0)] * 20


@pytest.mark.slow
def test_a_benchmark_reaches_a_server_in_four_calls_a_run(cluster):
    log = cluster.folder / "mlflow.log"
    before = log.read_text().count("HTTP/1.1")
    track_twenty_runs(cluster, "direct")
    assert 3 * 20 < log.read_text().count("HTTP/1.1") - before <= 4 * 20 + 30


@pytest.mark.slow
@pytest.mark.parametrize("retries", ["0", "1"])
def test_a_benchmark_reaches_an_overworked_server_whole(cluster, retries):
    with overworked(cluster.env["MLFLOW_TRACKING_URI"], bears=3) as uri:
        settings = {"MLFLOW_TRACKING_URI": uri, "MLFLOW_HTTP_REQUEST_MAX_RETRIES": retries}
        track_twenty_runs(cluster, f"overworked-{retries}", **settings)


@pytest.mark.slow
def test_nodes_join_and_leave_and_mlflow_dies_in_mid_search(cluster):
    Path("code").mkdir()
    shutil.copy(faulty.__file__, "code/sibling.py")
    gate = Path("gate").absolute()
    Path("code/model.py").write_text(
        "import os, time\nfrom sibling import delay\n"
        f"def slow(design, seed):\n    time.sleep(0 if os.path.exists({str(gate)!r}) else 0.5)\n"
        "    return {'delay': delay(design)}\n"
    )
    study = save(faulty.study("model:slow"), "code/study.toml")
    command = [*DEO, "solve", study, "--out", "run", "--json"]
    with subprocess.Popen(
        command, env=cluster.env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as driver:
        try:
            until(lambda: lines_in("run/journal.jsonl") > 2)
            shutil.rmtree("code")  # the node that joins has no file to import
            cluster("add")
            until(lambda: cluster.simulating_on("node3"))
            cluster("remove", "node2")
            cluster("remove", "mlflow")
        finally:
            gate.touch()
        output, errors = driver.communicate()
    undisturbed = solve(faulty.study(lambda design, seed: {"delay": faulty.delay(design)}), **QUIETLY)
    assert (json.loads(output)["status"], json.loads(output)["design"]) == ("optimal", undisturbed.design)
    assert errors.count("MLflow did not get this run") == 1


def gated_benchmark(**keys):
    """Its simulator says that it has been called, and then waits for the file `gate`."""
    here = Path.cwd()
    Path("gated.py").write_text(
        "import os, pathlib, time\ndef delay(design, seed):\n"
        f"    pathlib.Path({str(here)!r}, f'called-{{os.getpid()}}').touch()\n"
        f"    while not os.path.exists({str(here / 'gate')!r}):\n        time.sleep(0.1)\n"
        "    return {'delay': 6 / design['x']}\n"
    )
    study = {
        "simulator": {"function": "gated:delay", "monotone": True},
        "decisions": {"x": {"min": 1, "max": 9}},
        "constraint": [{"metric": "delay", "max": 2}],
    }
    Path("trial.toml").write_text(tomli_w.dumps({"study": study, "validate": 0} | keys))
    return [*DEO, "bench", "trial.toml", "--out", "run", "--no-track", "--json"]


def callers():
    return len(list(Path().glob("called-*")))


@contextmanager
def running(command, local):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=local.env, **pipes) as driver:
        try:
            yield driver
        finally:
            driver.kill()


@pytest.mark.slow
def test_rays_autoscaler_grows_for_a_benchmark_and_shrinks_after_it(tmp_path):
    local = Local(tmp_path / "cluster", "--nodes", 1, "--autoscale", 2)

    def nodes():
        return sum(process.name() == "raylet" for process in alive(local.processes()))

    try:
        with running(gated_benchmark(seeds=5), local) as driver:
            until(lambda: callers() == 3)
            assert nodes() == 3
            Path("gate").touch()
            assert [run["cost"] for run in json.loads(driver.communicate()[0])["by_run"]] == [3] * 5
        until(lambda: nodes() == 1)
    finally:
        local("down")


@pytest.mark.slow
def test_a_cluster_without_an_autoscaler_is_asked_for_no_more_than_fits(cluster):
    pending = (
        "import ray; ray.init(); print(len(ray._private.state.actors(actor_state_name='PENDING_CREATION')))"
    )
    with running(gated_benchmark(seeds=9), cluster) as driver:
        until(lambda: callers() == 2)
        asked = subprocess.run(
            [sys.executable, "-c", pending], env=cluster.env, capture_output=True, check=True
        )
        Path("gate").touch()
        driver.communicate()
    assert asked.stdout.split()[-1] == b"0"


@pytest.mark.slow
def test_lost_nodes_are_no_runs_fault_and_a_lost_head_says_how_to_resume(tmp_path):
    local = Local(tmp_path / "cluster", "--nodes", 1, "--cpus", 0)
    try:
        with running(gated_benchmark(), local) as driver:
            assert any("the largest node has 0" in line for line in iter(driver.stderr.readline, ""))
            for node in range(2, 6):
                local("add")
                until(lambda node=node: callers() == node - 1)
                if node < 5:
                    local("remove", f"node{node}")
            [head] = [process for process in local.processes("node1") if process.name() == "gcs_server"]
            head.kill()
            errors = driver.communicate(timeout=120)[1]
            assert driver.returncode == 1 and "Traceback" not in errors
            assert "deo resume run --address" in errors
    finally:
        local("down")
    Path("gate").touch()
    assert resume("run", **QUIETLY).runs["cost"].to_list() == [3]


@pytest.mark.slow
def test_the_image_has_the_tag_and_the_command_that_the_rayjob_names():
    spec = yaml.safe_load((ROOT / "clusters/rayjob.yaml").read_text())["spec"]
    recipe, cluster = (ROOT / "clusters/Dockerfile").read_text(), spec["rayClusterSpec"]
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        assert f"-t {group['template']['spec']['containers'][0]['image']} " in recipe
    script = f"clusters/{spec['entrypoint'].split()[0]}"
    assert f"COPY {script} " in recipe
    command = [ROOT / script, "run", "solve", save(norm(9, jobs=300)), "--workers", "0", "--no-track"]
    settings = {
        "env": os.environ | {"PATH": f"{TOOLS}:{os.environ['PATH']}"},
        "capture_output": True,
        "text": True,
    }
    printed = [subprocess.run([*command, "--max-simulations", "5"], **settings).stdout for _ in range(2)]
    assert "5 simulations, in" in printed[0] and "5 simulations and reused 5" in printed[1]


def test_the_autoscaler_file_fits_rays_schema():
    schema = json.loads(files("ray").joinpath("autoscaler/ray-schema.json").read_text())
    jsonschema.validate(yaml.safe_load((ROOT / "clusters/aws.yaml").read_text()), schema)


def test_the_rayjobs_pods_fit_the_kubernetes_schema():
    spec = yaml.safe_load((ROOT / "clusters/rayjob.yaml").read_text())["spec"]["rayClusterSpec"]
    assert (spec["rayVersion"], spec["authOptions"]) == (version("ray"), {"mode": "token"})
    for group in (spec["headGroupSpec"], *spec["workerGroupSpecs"]):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}} | group["template"]
        kubernetes_validate.validate(pod, kubernetes_validate.latest_version(), strict=True)


def test_the_shell_scripts_pass_shellcheck():
    candidates = [
        path
        for folder in ("clusters", "scripts", ".ci")
        for path in (ROOT / folder).iterdir()
        if path.is_file()
    ]
    scripts = [path for path in candidates if path.read_text().startswith("#!/usr/bin/env bash")]
    assert ROOT / "clusters/slurm.sbatch" in scripts
    subprocess.run([TOOLS / "shellcheck", *scripts], check=True)
