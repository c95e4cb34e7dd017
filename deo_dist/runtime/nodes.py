"""Queries about the nodes of a running Ray cluster, which do not wait for ever on a head that is gone."""

import json
import re
import socket
import time
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import RayError

from deo_dist.errors import ClusterError
from deo_dist.runtime.cluster import is_private

_MOST_PENDING = 256


@dataclass(frozen=True)
class Node:
    """A node that is in the cluster, or once was."""

    host: str
    """The name of the machine that the node runs on."""
    cpus: float
    alive: bool
    """Whether the head counts the node as alive. The head takes up to a minute to notice a loss."""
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


def room_to_grow() -> int:
    """Return how many actors to ask for beyond those that fit. As an autoscaler adds nodes, more follow.

    Without an autoscaler this is 0, since pending actors would only make Ray collect garbage in every worker.
    """
    return 0 if is_private() or not _has_autoscaler() else _MOST_PENDING


def _has_autoscaler() -> bool:
    from ray._private import ray_constants
    from ray.autoscaler.v2.sdk import get_cluster_resource_state
    from ray.experimental.internal_kv import internal_kv_get_gcs_client

    try:
        head = internal_kv_get_gcs_client()
        # Version 2 of the autoscaler and KubeRay give each node the id of its instance.
        if any(node.instance_id for node in get_cluster_resource_state(head).node_states):
            return True
        # Version 1 reports the types of its nodes. On a fixed cluster, Ray makes up a type for each node.
        status = json.loads(
            head.internal_kv_get(ray_constants.DEBUG_AUTOSCALING_STATUS.encode(), None) or "{}"
        )
        kinds = status.get("autoscaler_report", {}).get("active_nodes", {})
    # Ray's internals may have changed; asking for more actors does little harm.
    except (AttributeError, RayError, ValueError):
        return True
    return any(not re.fullmatch("node_[0-9a-f]{56}", kind) for kind in kinds)


def node_of(actor: Any) -> str | None:
    """Return the id of the node on which an actor runs, ran or is queued, if the head knows it."""
    # Ray's public state API needs the dashboard, which a cluster need not run.
    from ray._private.state import actors

    node: str | None = actors(actor._actor_id.hex()).get("Address", {}).get("NodeID")
    return node or None


def this_node() -> str:
    return str(ray.get_runtime_context().get_node_id())
