"""Checking the pieces of a certificate: a few in the driver, and many on the actors."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from deo_dist.problem import Problem
from deo_dist.proof.certificate import Certificate, check_all
from deo_dist.proof.cut import Claim, FlawError, Piece
from deo_dist.proof.diagram import Diagram
from deo_dist.runtime.errands import AtOnce, Errand, Errands, Report, Ticket
from deo_dist.runtime.evaluator import Evaluator

_FEW = 1000  # simulations
_SECONDS = 0.3  # of work in one errand, by the model's own guess


@dataclass(frozen=True)
class _Check(Errand):
    claim: Claim
    pieces: list[Piece]

    def run(self, problem: Problem, quota: int) -> Report:
        simulations, flaw = AtOnce(problem), None
        try:
            check_all(self.pieces, replace(self.claim, problem=problem), simulations)
        except FlawError as error:
            flaw = str(error)
        return {"simulations": len(simulations.done), "flaw": flaw}


def _bundles(pieces: Iterable[Piece], most: float) -> Iterator[list[Piece]]:
    bundle, size = [], 0
    for piece in pieces:
        bundle.append(piece)
        if (size := size + piece.size) >= most:
            yield bundle
            bundle, size = [], 0
    if bundle:
        yield bundle


def check(certificate: Certificate, claim: Claim, evaluator: Evaluator) -> None:
    """Raise a FlawError unless the certificate's evidence proves `claim`."""
    problem, evidence = claim.problem, certificate.evidence
    # A declared trend is checked against all results together, and one large piece gains nothing by moving.
    indivisible = any(cut.size > _FEW and next(cut.pieces()) is cut for cut in evidence)
    indivisible = indivisible or any(isinstance(cut, Diagram) for cut in evidence)
    if problem.declared or indivisible or sum(cut.size for cut in evidence) <= _FEW:
        check_all(list(certificate.pieces(claim)), claim, evaluator)
        return
    errands, flying = Errands(evaluator), deque[Ticket]()
    light, footprint = replace(claim, problem=problem.detached()), problem.model.footprint

    def land() -> None:
        if flaw := errands.report(flying.popleft())["flaw"]:
            raise FlawError(flaw)

    most = min(max(_SECONDS / footprint.seconds / problem.replicates, footprint.lanes), _FEW)
    for bundle in _bundles(certificate.pieces(claim), most // footprint.lanes * footprint.lanes):
        ticket = errands.send(_Check(light, bundle), sum(piece.size for piece in bundle))
        assert ticket, "a check has no limit"
        flying.append(ticket)
        if len(flying) > 4 * evaluator.pool.size:
            land()
    while flying:
        land()
