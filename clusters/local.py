"""Run several Ray nodes on loopback, with token authentication and an optional MLflow server.

`up` prints the settings for connecting to the cluster: eval "$(clusters/local up --nodes 3 --mlflow)".
`add` and `remove` add or remove one node. `down` ends the processes that `up` started, and no others.
"""

import argparse
import contextlib
import json
import os
import secrets
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from deo_dist.runs.tracking import SILENT
from deo_dist.runtime.cluster import LOOPBACK, QUIET

STORE_BYTES = 500_000_000
FAKE_HEAD = "f" * 51 + "00000"  # Ray's fake node provider numbers its nodes upwards from this id

# `ray start --address` works only on a network interface, so start nodes as ray.cluster_utils does.
WORKER_NODE = """
import os, signal, sys
from ray._private.node import Node
from ray._private.parameter import RayParams
cpus, store = map(int, sys.argv[1:])
keys = dict(num_cpus=cpus, num_gpus=0, object_store_memory=store, dashboard_agent_listen_port=0)
node = Node(RayParams(gcs_address=os.environ["RAY_ADDRESS"], **keys), head=False)
print("joined")
signal.pause()
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Cluster:
    def __init__(self, folder):
        self.folder = folder.absolute()
        self.file = self.folder / "state.json"
        self.state = json.loads(self.file.read_text()) if self.file.exists() else None

    def launch(self, name, command, ready):
        """Start Python in a session of its own, and wait for `ready` to appear in its output."""
        home, log = Path(self.state["temp"], "home"), self.folder / f"{name}.log"
        environment = {
            **os.environ,
            **self.state["settings"],
            **self.state.get("launching", {}),
            **SILENT,
            "HOME": str(home),
            "PYTHONUNBUFFERED": "1",
        }
        environment.pop("RAY_AUTH_TOKEN", None)
        with log.open("w") as output:
            process = psutil.Popen(
                [sys.executable, *map(str, command)],
                env=environment,
                cwd=home,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self.state["processes"][name] = [process.pid, process.create_time()]
        self.file.write_text(json.dumps(self.state))
        deadline = time.monotonic() + 120
        while ready not in log.read_text():
            if process.poll() is not None or time.monotonic() > deadline:
                self.down()
                sys.exit(f"{name} did not start; see {log}")
            time.sleep(0.1)

    def up(self, nodes, cpus, mlflow, autoscale):
        if self.state:
            sys.exit(f"A cluster is already up in {self.folder}; stop it with `down`.")
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        temp = Path(tempfile.mkdtemp(prefix="deo", dir="/tmp"))  # Ray's socket paths must be short
        (temp / "home").mkdir()
        # This file in the home folder stops Ray from querying cloud metadata addresses.
        (temp / "home/ray_bootstrap_config.yaml").write_text("{}")
        (temp / "token").write_text(secrets.token_hex(32))
        port, dashboard = free_port(), free_port()
        settings = {
            "RAY_ADDRESS": f"127.0.0.1:{port}",
            "RAY_API_SERVER_ADDRESS": f"http://127.0.0.1:{dashboard}",
        }
        settings |= {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN_PATH": str(temp / "token"),
            "RAY_TMPDIR": str(temp),
        }
        settings |= QUIET | LOOPBACK
        self.state = {"temp": str(temp), "settings": settings, "processes": {}, "nodes": 1}
        if mlflow:
            server = free_port()
            settings["MLFLOW_TRACKING_URI"] = f"http://127.0.0.1:{server}"
            settings["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"
            command = ["-m", "mlflow", "server", "--host", "127.0.0.1", "--port", server, "--workers", 1]
            command += ["--backend-store-uri", f"sqlite:///{self.folder / 'mlflow.db'}"]
            self.launch(
                "mlflow", [*command, "--artifacts-destination", self.folder / "artifacts"], "Uvicorn running"
            )
        command = [
            "ray.scripts.scripts",
            "start",
            "--head",
            "--block",
            "--disable-usage-stats",
            "--port",
            port,
        ]
        command += ["--dashboard-port", dashboard, "--dashboard-agent-listen-port", 0, "--num-cpus", cpus]
        command += ["--num-gpus", 0, "--object-store-memory", STORE_BYTES, "--min-worker-port", 0]
        command += ["--max-worker-port", 0, "--ray-client-server-port", free_port()]
        if autoscale:
            command += ["--autoscaling-config", self.autoscaler(autoscale, cpus)]
        self.launch("node1", ["-m", *command], "Ray runtime started")
        for _ in range(nodes - 1):
            self.add(cpus)
        for name, value in settings.items():
            print(f"export {name}={shlex.quote(value)}")

    def autoscaler(self, most, cpus):
        """Write a configuration in which Ray's autoscaler starts local processes as nodes."""
        node = {"resources": {"CPU": cpus, "object_store_memory": STORE_BYTES}, "node_config": {}}
        config = {
            "cluster_name": "local",
            "provider": {
                # Name the provider by class, since Ray's wheel lacks the defaults for its short name.
                "type": "external",
                "module": "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider",
                "gcs_address": self.state["settings"]["RAY_ADDRESS"],
                "launch_multiple": True,
                "head_node_id": FAKE_HEAD,
                "use_node_id_as_ip": True,
                "disable_node_updaters": True,
                "disable_launch_config_check": True,
            },
            "head_node_type": "ray.head.default",
            "available_node_types": {
                "ray.head.default": node | {"max_workers": 0},
                "worker": node | {"min_workers": 0, "max_workers": most},
            },
            "max_workers": most,
            "idle_timeout_minutes": 0.1,
            "auth": {},
            "file_mounts": {},
            "cluster_synced_files": [],
        }
        for step in (
            "initialization",
            "setup",
            "head_setup",
            "worker_setup",
            "head_start_ray",
            "worker_start_ray",
        ):
            config[f"{step}_commands"] = []
        self.state["launching"] = {"RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1"}
        self.state["launching"] |= {"RAY_enable_autoscaler_v2": "1", "RAY_CLOUD_INSTANCE_ID": FAKE_HEAD}
        self.state["launching"] |= {"RAY_OVERRIDE_NODE_ID_FOR_TESTING": FAKE_HEAD}
        (path := self.folder / "autoscaler.yaml").write_text(json.dumps(config))
        return path

    def add(self, cpus):
        self.state["nodes"] += 1
        self.launch(f"node{self.state['nodes']}", ["-c", WORKER_NODE, cpus, STORE_BYTES], "joined")

    def remove(self, name):
        """Kill a node or the MLflow server without warning, as a pre-emption would."""
        pid, started = self.state["processes"].pop(name)
        self.file.write_text(json.dumps(self.state))
        family = []
        with contextlib.suppress(psutil.Error):
            if abs((leader := psutil.Process(pid)).create_time() - started) < 2:  # else the id was reused
                family = [leader, *leader.children(recursive=True)]
        for process in family:
            with contextlib.suppress(psutil.Error):
                process.kill()

    def down(self):
        for name in reversed(list(self.state["processes"])):
            self.remove(name)
        shutil.rmtree(self.state["temp"], ignore_errors=True)
        self.file.unlink()


def main():
    parser = argparse.ArgumentParser(prog="clusters/local", description=__doc__)
    parser.add_argument("action", choices=["up", "add", "remove", "down"])
    parser.add_argument("name", nargs="?", help="what to remove: node2, node3, ... or mlflow")
    parser.add_argument("--nodes", type=int, default=2)
    parser.add_argument("--cpus", type=int, default=1, help="for each node")
    parser.add_argument("--autoscale", type=int, default=0, help="the nodes that Ray's autoscaler may add")
    parser.add_argument("--mlflow", action="store_true", help="start an MLflow server too")
    parser.add_argument(
        "--folder", type=Path, default=Path("runs/cluster"), help="for its logs and MLflow's store"
    )
    options = parser.parse_args()
    cluster = Cluster(options.folder)
    if options.action == "up":
        cluster.up(options.nodes, options.cpus, options.mlflow, options.autoscale)
    elif not cluster.state:
        sys.exit(f"No cluster is up in {cluster.folder}.")
    elif options.action == "add":
        cluster.add(options.cpus)
    elif options.action == "down":
        cluster.down()
    elif options.name in cluster.state["processes"]:
        cluster.remove(options.name)
    else:
        parser.error(f"remove one of {', '.join(cluster.state['processes'])}")


if __name__ == "__main__":
    main()
