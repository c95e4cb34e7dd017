"""Hosts built from Linux namespaces, and a Ray cluster and MLflow server that run on them.

Each host has its own network interface, host name, processes, /run, /tmp and /dev/shm. The user's project,
the home folder and Ray's files are all under /run. The hosts see the same checkout and Python environment, as
if the same software had been installed on each, and so a kernel that one host has compiled is cached for all.
The network is a bridge with no route to anything else.
"""

import json
import os
import secrets
import shlex
import shutil
import signal
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

from deo_dist.runs.tracking import SILENT
from deo_dist.runtime.cluster import QUIET

HERE = Path(__file__).parent
CHECKOUT = HERE.parents[1]
SCRATCH = Path("/run")
ADDRESSES = {"head": "10.77.0.1", "worker-1": "10.77.0.2", "worker-2": "10.77.0.3", "tracking": "10.77.0.4"}
RAY_ADDRESS = f"{ADDRESSES['head']}:6379"
MLFLOW_URI = f"http://{ADDRESSES['tracking']}:5000"
TIMEOUT = 300

ENVIRONMENT = {
    **QUIET,
    **SILENT,
    "PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin",
    "PYTHONPATH": str(CHECKOUT),
    "PYTHONUNBUFFERED": "1",
    "LANG": "C.UTF-8",
    "HOME": "/run/home",
    "TMPDIR": "/run/tmp",
    "RAY_TMPDIR": "/run/tmp",
    "RAY_AUTH_MODE": "token",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),
    "MLFLOW_TRACKING_URI": MLFLOW_URI,
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
}
# With these settings the head declares a silent node dead after about 10 seconds.
SHORT_TIMEOUTS = {
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_health_check_period_ms": "500",
    "RAY_health_check_timeout_ms": "3000",
    "RAY_health_check_failure_threshold": "3",
}


def wait_until(condition: Callable[[], object], description: str) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {TIMEOUT} s for {description}")
        time.sleep(0.1)


def run(command: str) -> None:
    subprocess.run(shlex.split(command), env=ENVIRONMENT, check=True)


def child_of(pid: int) -> int:
    return int(Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[0])


class Command:
    """A process on one of the hosts, whose output is kept in files."""

    _numbers = count()

    def __init__(self, description: str, arguments: list[str], environment: dict[str, str]) -> None:
        self.description = description
        number = next(self._numbers)
        self._stdout, self._stderr = SCRATCH / f"{number}.out", SCRATCH / f"{number}.err"
        with self._stdout.open("w") as stdout, self._stderr.open("w") as stderr:
            self._process = subprocess.Popen(
                arguments, env=environment, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
            )

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    @property
    def pid(self) -> int:
        """The id of the command itself, which is a child of `nsenter` or `unshare`."""
        return child_of(self._process.pid)

    @property
    def output(self) -> str:
        """Standard output, followed by standard error."""
        return self._stdout.read_text() + self._stderr.read_text()

    def wait_for(self, condition: Callable[[], object], description: str) -> None:
        """Wait until `condition` is true, and fail at once if the command ends before that."""
        wait_until(lambda: condition() or not self.running, description)
        assert condition(), f"{self.description} ended before {description}:\n{self.output[-2000:]}"

    def wait_for_output(self, text: str) -> None:
        self.wait_for(lambda: text in self.output, f"the message {text!r}")

    def finish(self, exit_code: int = 0) -> "Command":
        found = self._process.wait(TIMEOUT)
        assert found == exit_code, f"{self.description} exited with {found}, and not {exit_code}"
        return self

    def result(self, exit_code: int = 0) -> dict[str, Any]:
        """Wait for the command to end, and return the object that it printed for `--json`."""
        result: dict[str, Any] = json.loads(self.finish(exit_code)._stdout.read_text())
        return result

    def kill(self) -> None:
        if self.running:
            os.kill(self.pid, signal.SIGKILL)
            self._process.wait()


class Host:
    def __init__(self, name: str, environment: dict[str, str]) -> None:
        self.name = name
        self.files = SCRATCH / name
        """The folder that the host sees as /run."""
        self.needs_boot = True
        """Whether the host has yet to be started, or has been changed in a way that only a restart undoes."""
        self._environment = environment
        self._init: Command | None = None
        self._boots = count()

    def boot(self) -> None:
        """Start the host with empty folders, after ending every process that was running on it."""
        if self._init:
            self._init.kill()
            shutil.rmtree(self.files)
        for folder in ("home", "tmp"):
            (self.files / folder).mkdir(parents=True)
        # With this file in its home, Ray does not ask cloud metadata addresses where it runs.
        (self.files / "home/ray_bootstrap_config.yaml").write_text("{}")
        needs_tmp = any(Path(path).resolve().is_relative_to("/tmp") for path in (CHECKOUT, sys.base_prefix))
        setup = [
            f"hostname {self.name}",
            f"mount --bind {SCRATCH / 'hosts'} /etc/hosts",
            f"mount --bind {self.files} /run",
            f"mount -t tmpfs none {shlex.quote(str(HERE))}",  # hides the original of the user's project
            "mount -t tmpfs none /dev/shm",
            *([] if needs_tmp else ["mount -t tmpfs none /tmp"]),
            "echo booted",
            "sleep infinity & wait",  # the shell stays, to reap orphaned processes
        ]
        namespaces = ["unshare", "--net", "--mount", "--pid", "--uts", "--mount-proc", "--kill-child"]
        self._init = Command(self.name, [*namespaces, "bash", "-ec", "\n".join(setup)], self._environment)
        self._init.wait_for_output("booted")

        # The hardware address stays the same after a restart, because the other hosts have cached it.
        address, number = ADDRESSES[self.name], list(ADDRESSES).index(self.name) + 1
        self._port = f"port{number}-{next(self._boots)}"
        peer = f"name eth0 address 02:00:00:00:00:{number:02} netns {self._init.pid}"
        run(f"ip link add {self._port} type veth peer {peer}")
        run(f"ip link set {self._port} master switch up")
        for setting in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
            self.start(f"ip {setting}").finish()
        self.needs_boot = False

    def start(self, command: str, folder: str = "/run/home") -> Command:
        assert self._init
        enter = ["nsenter", f"--target={self._init.pid}", "--net", "--mount", "--pid", "--uts"]
        arguments = [*enter, "env", "--default-signal", f"--chdir={folder}", *shlex.split(command)]
        return Command(f"`{command}` on {self.name}", arguments, self._environment)

    def cut(self) -> None:
        """Drop all packets to and from the host. Its processes keep running, and no connection is closed."""
        run(f"ip link set {self._port} nomaster")
        self.needs_boot = True


class Cluster:
    """A Ray head with no CPUs to offer, two workers with one CPU each, and an MLflow server."""

    def __init__(self, *, default_timeouts: bool) -> None:
        run(f"mount -t tmpfs none {SCRATCH}")
        names = [f"{address} {name}\n" for name, address in ADDRESSES.items()]
        (SCRATCH / "hosts").write_text("".join(["127.0.0.1 localhost\n", *names]))
        run("ip link add switch address 02:00:00:00:00:99 type bridge")
        run("ip address add 10.77.0.99/24 dev switch")
        run("ip link set switch up")

        environment = ENVIRONMENT | ({} if default_timeouts else SHORT_TIMEOUTS)
        self.head, *self.workers, self._tracking = (Host(name, environment) for name in ADDRESSES)
        self._commands: list[Command] = []
        self._references: dict[str, dict[str, Any]] = {}
        self.head.boot()
        self.project = self.head.files / "project"
        shutil.copytree(HERE / "project", self.project, ignore=shutil.ignore_patterns("__pycache__"))
        head = self._start_ray(self.head, "--head --port 6379 --include-dashboard=false --num-cpus 0")
        head.wait_for_output("Ray runtime started")

    def _start_ray(self, host: Host, options: str) -> Command:
        return host.start(
            f"python -m ray.scripts.scripts start --block --disable-usage-stats {options} --num-gpus 0 "
            f"--node-ip-address {ADDRESSES[host.name]} --object-store-memory 200000000"
        )

    def restart(self, *workers: Host) -> None:
        """Boot the workers, and wait until they have joined the cluster as new nodes."""
        nodes = []
        for worker in workers:
            worker.boot()
            nodes.append(self._start_ray(worker, f"--address {RAY_ADDRESS} --num-cpus 1"))
        for node in nodes:
            node.wait_for_output("Ray runtime started")

    def restore(self) -> None:
        """Undo what the previous step did, even if it failed, so that steps can run in any order."""
        while self._commands:
            self._commands.pop().kill()
        shutil.rmtree(self.project / "runs", ignore_errors=True)
        self.restart(*(worker for worker in self.workers if worker.needs_boot))
        for worker in self.workers:
            shutil.rmtree(worker.files / "project", ignore_errors=True)
            for name in ("hold", "held", "calls"):
                (worker.files / name).unlink(missing_ok=True)

    def deo(self, arguments: str, host: Host | None = None) -> Command:
        """Start `deo` in the project on the head, or else in the home folder of another host."""
        command = f"python -P -m deo_dist {arguments}"
        self._commands.append(host.start(command) if host else self.head.start(command, "/run/project"))
        return self._commands[-1]

    def distributed(self, arguments: str, *, track: bool = False) -> Command:
        """Start `deo` on the head with the cluster's workers."""
        untracked = "" if track or arguments.startswith("verify") else " --no-track"
        return self.deo(f"{arguments} --address {RAY_ADDRESS} --json{untracked}")

    def reference(self, arguments: str) -> dict[str, Any]:
        """Return the result of a command that runs in a single process on the head."""
        if arguments not in self._references:
            self._references[arguments] = self.deo(f"{arguments} --workers 0 --no-track --json").result()
        return self._references[arguments]

    def start_mlflow(self) -> None:
        """Start the MLflow server, unless an earlier step has done so."""
        if self._tracking.needs_boot:
            self._tracking.boot()
            self._tracking.start(
                f"python -m mlflow server --host {ADDRESSES['tracking']} --port 5000 --workers 1 "
                "--backend-store-uri sqlite:///mlflow.db --artifacts-destination artifacts"
            ).wait_for_output("Uvicorn running")

    def ask_mlflow(self, path: str, body: dict[str, Any] | None = None) -> Any:
        """Call the MLflow server's REST API, with POST if there is a `body`."""
        request = urllib.request.Request(
            f"{MLFLOW_URI}/api/2.0/mlflow/{path}",
            json.dumps(body).encode() if body else None,
            {"Content-Type": "application/json"},
        )
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with without_proxy.open(request, timeout=TIMEOUT) as response:
            return json.load(response)

    def latest_output(self) -> str:
        """Return the end of the output of the current step's last two commands."""
        return "\n".join(
            f"{each.description} printed:\n{each.output[-2500:]}" for each in self._commands[-2:]
        )
