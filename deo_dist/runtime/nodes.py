"""Asking a running Ray about its nodes, without waiting for ever on a head that is gone."""

import socket
import time

import ray
from ray.exceptions import RayError

from deo_dist.errors import ClusterError


def head_answers(tries: int = 1) -> bool:
    host, _, port = str(ray.get_runtime_context().gcs_address).rpartition(":")
    for attempt in range(tries):
        time.sleep(1 if attempt else 0)
        try:
            socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
        except OSError:
            continue
        return True
    return False


def live_nodes() -> dict[str, float]:
    """The CPUs of each, by its id."""
    try:
        if head_answers(tries=4):
            return {node["NodeID"]: node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]}
    except RayError:
        pass
    raise ClusterError("the Ray cluster's head no longer answers")


def this_node() -> str:
    return str(ray.get_runtime_context().get_node_id())
