"""Reading the first release's certificates, whose evidence differs from today's."""

from typing import Any

from deo_dist.proof.certificate import Certificate, reading
from deo_dist.proof.cut import Claim
from deo_dist.proof.tangents import Tangents
from deo_dist.requests import Answering


def complete(certificate: Certificate, stated: dict[str, Any], claim: Claim, simulations: Answering) -> None:
    """Add the stored path cuts to `certificate`, and build a tree for any tangents that lack one."""
    if stated.get("path_cuts"):
        from deo_dist.legacy.path_cuts import PathCut

        with reading():
            certificate.evidence.extend(PathCut.read(certificate.problem, stated))
    for position, cut in enumerate(certificate.evidence):
        if isinstance(cut, Tangents) and not cut.tree:
            from deo_dist.legacy.tangents import with_tree

            certificate.evidence[position] = with_tree(cut, claim, simulations)
