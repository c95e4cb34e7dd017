"""Runs on a real Ray cluster that lose whole nodes, and errors that name a worker's host."""

import json
import re
import socket
from pathlib import Path

import pytest
import tomli_w
from cases import DEO, deo, until
from test_cluster import Local, running

HOST = socket.gethostname()

# The cheapest design with 6 / x <= 2 is x = 3.
MODEL = """
import os, pathlib, time

HERE = pathlib.Path({here!r})


def gated(design, seed):
    (HERE / f"called-{{os.getpid()}}").touch()
    while not (HERE / "gate").exists():
        time.sleep(0.1)
    return {{"delay": 6 / design["x"]}}


def dying(design, seed):
    if design["x"] < 9:
        os._exit(1)
    return {{"delay": 0}}


class Unloadable:
    def __init__(self, call):
        self.call = call

    def __call__(self, design, seed):
        return {{"delay": 0}}

    def __reduce__(self):
        return self.call


dies_when_loaded = Unloadable((os._exit, (1,)))
raises_when_loaded = Unloadable((int, ("not a number",)))
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A head that has no CPUs, so that all the work is done on the nodes that a test adds."""
    local = Local(tmp_path_factory.mktemp("cluster"), "--nodes", 1, "--cpus", 0)
    yield local
    local("down")


def nodes_of(cluster):
    started = json.loads((cluster.folder / "state.json").read_text())["processes"]
    return [name for name in started if name != "node1"]


def ensure_a_node(cluster):
    if not nodes_of(cluster):
        cluster("add")


def arguments(command, function):
    Path("model.py").write_text(MODEL.format(here=str(Path.cwd())))
    study = {
        "simulator": {"function": f"model:{function}", "monotone": True, "metrics": ["delay"]},
        "decisions": {"x": {"min": 1, "max": 9}},
        "constraint": [{"metric": "delay", "max": 2}],
    }
    table = study if command == "solve" else {"study": study, "seeds": 12, "validate": 0}
    Path("input.toml").write_text(tomli_w.dumps(table))
    return [command, "input.toml", "--no-track", "--json"]


def read_until(stream, text):
    """Return what has been written to `stream`, up to the first line that contains `text`."""
    lines = []
    for line in stream:
        lines.append(line)
        if text in line:
            return "".join(lines)
    pytest.fail(f"the command ended without saying {text!r}:\n{''.join(lines)}")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["solve", "bench"])
def test_a_run_that_loses_its_only_node_waits_for_another(cluster, command):
    ensure_a_node(cluster)
    # Eleven of the actors are queued on the node. Ray reports them all dead when the node is lost.
    with running([*DEO, *arguments(command, "gated"), "--workers", "12"], cluster) as driver:
        until(lambda: list(Path().glob("called-*")))
        cluster("remove", *nodes_of(cluster))
        errors = read_until(driver.stderr, "the largest node has 0")
        Path("gate").touch()
        cluster("add")
        errors += driver.stderr.read()
        assert driver.wait() == 0, errors
        result = json.loads(driver.stdout.read())
    assert {(run["status"], run["cost"]) for run in result.get("by_run", [result])} == {("optimal", 3)}
    assert re.findall(r"Lost the host (\S+)\. ", errors) == [HOST]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("dies_when_loaded", f"the model could not be loaded: its worker on host {HOST} died"),
        ("raises_when_loaded", f"on the host {HOST}: the model could not be loaded: ValueError"),
        ("dying", f"failed 4 times: its worker on host {HOST} died"),
    ],
    ids=["dies-when-loaded", "raises-when-loaded", "dies-when-run"],
)
def test_a_fault_of_the_model_ends_the_run_and_names_the_host(cluster, function, message):
    ensure_a_node(cluster)
    errors = deo(*arguments("solve", function), code=1, env=cluster.env).stderr
    assert message in " ".join(errors.split()) and "Lost the host" not in errors
