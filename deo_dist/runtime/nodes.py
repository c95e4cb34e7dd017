"""Queries about the nodes of a running Ray cluster, which do not wait for ever on a head that is gone."""

import socket
import time
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import RayError

from deo_dist.errors import ClusterError


@dataclass(frozen=True)
class Node:
    """A node that is in the cluster, or once was."""

    host: str
    """The name of the machine that it runs on."""
    cpus: float
    alive: bool
    """Whether the head counts it as alive. The head takes up to a minute to notice that a node is gone."""
    address: tuple[str, int]
    """The IP address and port of its raylet."""

    def answers(self) -> bool:
        """Return whether the node accepts a connection now."""
        return self.alive and _accepts_connection(self.address, timeout=3)


def _accepts_connection(address: tuple[str, int], timeout: float) -> bool:
    try:
        socket.create_connection(address, timeout=timeout).close()
    except OSError:
        return False
    return True


def head_answers(tries: int = 1) -> bool:
    host, _, port = str(ray.get_runtime_context().gcs_address).rpartition(":")
    for attempt in range(tries):
        time.sleep(1 if attempt else 0)
        if _accepts_connection((host.strip("[]"), int(port)), timeout=5):
            return True
    return False


def all_nodes() -> dict[str, Node]:
    """Return the cluster's nodes by id, including those that have died."""
    try:
        if head_answers(tries=4):
            return {
                node["NodeID"]: Node(
                    host=node["NodeManagerHostname"] or node["NodeManagerAddress"],
                    cpus=node["Resources"].get("CPU", 0),
                    alive=node["Alive"],
                    address=(node["NodeManagerAddress"], node["NodeManagerPort"]),
                )
                for node in ray.nodes()
            }
    except RayError:
        pass
    raise ClusterError("the Ray cluster's head no longer answers")


def node_of(actor: Any) -> str | None:
    """Return the id of the node on which an actor runs, ran or is queued, if the head knows it."""
    # Ray's public state API needs the dashboard, which a cluster need not run.
    from ray._private.state import actors

    node: str | None = actors(actor._actor_id.hex()).get("Address", {}).get("NodeID")
    return node or None


def this_node() -> str:
    return str(ray.get_runtime_context().get_node_id())
