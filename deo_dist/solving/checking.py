"""Checking the pieces of a certificate: a few in the driver, and many on the actors."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from deo_dist.problem import Problem
from deo_dist.proof.certificate import Certificate, check_all
from deo_dist.proof.cut import Claim, FlawError, Piece
from deo_dist.proof.diagram import Diagram
from deo_dist.proof.monotonicity import contradiction
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.subtasks import AtOnce, PendingReport, Report, Subtask, Subtasks
from deo_dist.runtime.tasks import Pool

_FEW = 1000  # simulations
_SECONDS = 0.3  # of work in one subtask, by the model's own guess


@dataclass(frozen=True)
class _Check(Subtask):
    claim: Claim
    pieces: list[Piece]

    def run(self, problem: Problem, quota: int) -> Report:
        simulations, flaw = AtOnce(problem), None
        try:
            check_all(self.pieces, replace(self.claim, problem=problem), simulations)
        except FlawError as error:
            flaw = str(error)
        return {"simulations": len(simulations.done), "flaw": flaw}


def _batches(pieces: Iterable[Piece], most: float) -> Iterator[list[Piece]]:
    batch, size = [], 0
    for piece in pieces:
        batch.append(piece)
        if (size := size + piece.size) >= most:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def check(certificate: Certificate, claim: Claim, evaluator: Evaluator) -> None:
    """Raise a FlawError unless the certificate's evidence proves `claim`."""
    problem, evidence = claim.problem, certificate.evidence
    # A declared trend is checked against all results together, and one large piece gains nothing by moving.
    indivisible = any(cut.size > _FEW and next(cut.pieces()) is cut for cut in evidence)
    indivisible = indivisible or any(isinstance(cut, Diagram) for cut in evidence)
    if problem.declared or indivisible or sum(cut.size for cut in evidence) <= _FEW:
        check_all(list(certificate.pieces(claim)), claim, evaluator)
        return
    subtasks, in_flight = Subtasks(evaluator), deque[PendingReport]()
    light, footprint = replace(claim, problem=problem.detached()), problem.model.footprint

    def receive() -> None:
        if flaw := subtasks.report(in_flight.popleft())["flaw"]:
            raise FlawError(flaw)

    most = min(max(_SECONDS / footprint.seconds / problem.replicates, footprint.lanes), _FEW)
    for batch in _batches(certificate.pieces(claim), most // footprint.lanes * footprint.lanes):
        pending = subtasks.send(_Check(light, batch), sum(piece.size for piece in batch))
        assert pending, "a check has no limit"
        in_flight.append(pending)
        if len(in_flight) > 4 * evaluator.pool.size:
            receive()
    while in_flight:
        receive()


def checked_claim(problem: Problem, stated: dict[str, Any], pool: Pool, ledger: Ledger) -> Claim:
    """Check a certificate for `problem`, whose model the pool must hold, and return its claim."""
    certificate = Certificate.from_json(problem, stated)
    evaluator = Evaluator(problem, pool, ledger.aside())
    claim = certificate.claim(evaluator)
    check(certificate, claim, evaluator)
    if found := contradiction(problem, list(evaluator.outcomes.values())):
        raise FlawError(found)
    return claim
