"""Starting a private Ray on loopback, or joining a cluster. Neither contacts any other host."""

import logging
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

from deo_dist.errors import DeoError
from deo_dist.numerics.forking import claim, is_inherited
from deo_dist.runtime.processes import out_of_reach_of_ctrl_c

# Ray reads these when it is imported, and its child processes inherit them.
QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
_PRIVATE = "DEO_PRIVATE_RAY"
_JANITOR = str(Path(__file__).with_name("janitor.py"))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_private() -> bool:
    """Return whether the Ray in use was started by `ray_session`, and so cannot grow."""
    return _PRIVATE in os.environ


def _is_connected() -> bool:
    return "ray" in sys.modules and not is_inherited("Ray") and bool(sys.modules["ray"].is_initialized())


def is_given(address: str | None) -> bool:
    """Return whether the user has said which Ray to use, or is already connected to one."""
    return bool(address or os.environ.get("RAY_ADDRESS")) or _is_connected()


@contextmanager
def ray_session(address: str | None = None, cpus: int | None = None) -> Iterator[None]:
    """Keep Ray running for a `with` block, so that the runs inside share it instead of starting their own.

    If this process is already connected to Ray, that connection is used. Otherwise the session joins the
    cluster at `address`, or starts a local Ray that is shut down at the end of the block.

    Args:
        address: The address of an existing cluster. The default is the environment variable `RAY_ADDRESS`.
        cpus: The number of CPU slots of a local Ray. It has at least as many as the machine has cores.
    """
    claim("Ray", "start workers (workers=0 needs none)")
    if _is_connected():
        yield
        return
    address = address or os.environ.get("RAY_ADDRESS")
    with ExitStack() as stack:
        stack.enter_context(_environment(QUIET))
        if address and address != "local":
            from deo_dist.runtime.joining import check_cluster

            if address.startswith(("127.", "localhost:")):
                stack.enter_context(_environment(LOOPBACK))
            _connect(stack, address=check_cluster(address))
        else:
            _start_local(stack, max(cpus or 0, cores()))
        yield


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _start_local(stack: ExitStack, cpus: int) -> None:
    # With a token of its own, Ray has no reason to write one into the user's home.
    private = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32), _PRIVATE: "1"}
    stack.enter_context(_environment(LOOPBACK | private))
    # Socket paths inside this folder may not be much over 100 characters long.
    parent = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    folder = tempfile.mkdtemp(
        prefix="deo", dir="/tmp" if len(parent) >= 24 and os.name == "posix" else parent
    )
    janitor = subprocess.Popen(
        [sys.executable, "-P", _JANITOR, folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        **out_of_reach_of_ctrl_c(own_session=True),
    )
    stack.enter_context(janitor)
    stack.callback(janitor.kill)
    stack.callback(shutil.rmtree, folder, ignore_errors=True)

    from ray._private import node, ray_constants

    stack.enter_context(patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))  # if imported earlier
    # The API server queries cloud metadata addresses to learn where it runs, even with usage statistics off.
    # Neither it nor the two monitors are needed here. If Ray renames one of these services, the patch raises
    # instead of letting the service start.
    for service in ("start_api_server", "start_monitor", "start_log_monitor"):
        stack.enter_context(patch.object(node.Node, service, lambda *args, **keys: None))
    settings = {"enable_metrics_collection": False, "task_events_report_interval_ms": 0}
    _connect(
        stack,
        address="local",
        num_cpus=cpus,
        num_gpus=0,
        include_dashboard=False,
        _temp_dir=folder,
        _system_config=settings,
    )
    stack.callback(_shut_down, folder)


def _shut_down(folder: str) -> None:
    """Stop Ray, and then kill any of its processes that remain."""
    family = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if folder in " ".join(child.cmdline()) and _JANITOR not in child.cmdline():
                family += [child, *child.children(recursive=True)]
    sys.modules["ray"].shutdown()
    for process in family:
        with suppress(psutil.Error):
            process.kill()


def _connect(stack: ExitStack, **keys: Any) -> None:
    import ray
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    AuthenticationTokenLoader.instance().reset_cache()
    handler = signal.getsignal(signal.SIGTERM)
    stack.callback(ray.shutdown)
    # Ray would print pages about every lost node, and the supervisor already reports what matters.
    stack.enter_context(patch.object(ray._private.worker, "_worker_logs_enabled", False))
    try:
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **keys)
    except Exception as error:
        raise DeoError(f"Ray could not start: {error}. To run without Ray, use --workers 0.") from error
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # Ray replaces it
