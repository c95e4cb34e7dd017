"""The evidence in certificates of the first release that today's do not have, or have in more detail."""

from typing import Any

from deo_dist.proof.certificate import Certificate, reading
from deo_dist.proof.cut import Claim
from deo_dist.proof.tangents import Tangents
from deo_dist.requests import Answering


def complete(certificate: Certificate, stated: dict[str, Any], claim: Claim, simulations: Answering) -> None:
    """Add to `certificate` its path cuts, and the tree for tangents that have none."""
    if stated.get("path_cuts"):
        from deo_dist.legacy.path_cuts import PathCut

        with reading():
            certificate.evidence.extend(PathCut.read(certificate.problem, stated))
    for position, cut in enumerate(certificate.evidence):
        if isinstance(cut, Tangents) and not cut.tree:
            from deo_dist.legacy.tangents import with_tree

            certificate.evidence[position] = with_tree(cut, claim, simulations)
