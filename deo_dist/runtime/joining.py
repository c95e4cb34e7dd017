"""Checking a cluster's address, token and version first, since Ray takes minutes to give up on them."""

import os
import socket
import subprocess
import sys

from deo_dist.errors import DeoError, InputError

_SECONDS = 20

# The probe runs in a separate process, since Ray's client retries in native code that cannot be interrupted.
_PROBE = """
import json, platform, sys
import ray
from ray._raylet import GcsClient
try:
    found = json.loads(GcsClient(address=sys.argv[1]).internal_kv_get(b"CLUSTER_METADATA", b"cluster", 5))
except Exception as error:
    sys.exit(f"{type(error).__name__}: {error}")
print(found["ray_version"], found["python_version"], ray.__version__, platform.python_version())
"""


def check_cluster(address: str) -> str:
    """Return `address`, or raise an error that says what is wrong with it."""
    if address == "auto":
        return address
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(
            f"the Ray address should be auto or the head node's HOST:PORT (often 6379), got {address!r}"
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except OSError as error:
        raise DeoError(
            f"wrong address: no Ray cluster answers at {address} ({error.strerror or error})"
        ) from None

    hurried = {"RAY_py_gcs_connect_timeout_s": "3", "RAY_gcs_rpc_server_connect_timeout_s": "2"}
    command = [sys.executable, "-P", "-c", _PROBE, address]
    try:
        probe = subprocess.run(
            command, env={**os.environ, **hurried}, capture_output=True, text=True, timeout=_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise DeoError(f"wrong address: {address} does not answer as a Ray head node") from None
    if probe.returncode:
        if "token" in probe.stderr.lower() or "authentic" in probe.stderr.lower():
            raise DeoError(
                f"wrong token: the cluster at {address} refused it, or none was given; set RAY_AUTH_TOKEN "
                "or RAY_AUTH_TOKEN_PATH to the cluster's token"
            )
        raise DeoError(f"wrong address: {address} does not answer as a Ray head node")
    their_ray, their_python, our_ray, our_python = probe.stdout.split()[-4:]
    parts = 2 if os.environ.get("RAY_DEFAULT_PYTHON_VERSION_MATCH_LEVEL") == "minor" else None  # as in Ray
    if their_ray != our_ray or their_python.split(".")[:parts] != our_python.split(".")[:parts]:
        raise DeoError(
            f"wrong version: the cluster has Ray {their_ray} on Python {their_python}, and this machine has "
            f"Ray {our_ray} on Python {our_python}"
        )
    return address
