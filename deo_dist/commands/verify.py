"""`deo verify`: check a run's proof from scratch. It uses the model, and nothing of any method."""

import time

from deo_dist.errors import InputError
from deo_dist.problem import Problem
from deo_dist.proof.certificate import Certificate
from deo_dist.proof.cut import FlawError
from deo_dist.proof.monotonicity import contradiction
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Verification
from deo_dist.runs.storage import read_json
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.pools import open_pool
from deo_dist.solving.session import placement
from deo_dist.study.files import AnyPath


def verify(run: AnyPath, *, workers: int | None = None, address: str | None = None) -> Verification:
    """Rebuild the sample of the run in folder `run`, and simulate and check its whole certificate."""
    began = time.monotonic()
    where = placement(workers, address)
    folder = RunFolder(run)
    folder.require("solve")
    evaluator = None
    try:
        certificate = _read(folder)
        with open_pool(where.workers, where.address) as pool:
            pool.load(certificate.problem.model)
            evaluator = Evaluator(certificate.problem, pool)
            valid, reason = True, _check(certificate, evaluator)
    except FlawError as flaw:
        valid, reason = False, str(flaw)
    return Verification(
        valid=valid,
        reason=reason,
        simulations=evaluator.simulations if evaluator else 0,
        seconds={"total": time.monotonic() - began},
        run_dir=str(folder.path),
    )


def _read(folder: RunFolder) -> Certificate:
    try:
        study, result = folder.study(), folder.result() or {}
        if not (path := folder.path / "certificate.json").exists():
            status = result.get("status", "unfinished")
            raise FlawError(f"there is no certificate.json: the run's status is {status}")
        stated = read_json(path)
        if folder.info["settings"].get("confidence") and stated.get("replicates"):
            study = study.with_sample(replicates=stated["replicates"])  # it was proven on a larger sample
        problem = Problem(study)
    except InputError as error:
        raise FlawError(str(error)) from None
    for key in ("status", "design", "cost"):
        if result.get(key) != stated.get(key):
            raise FlawError(f"the {key} in result.json is not the one in certificate.json")
    return Certificate.from_json(problem, stated)


def _check(certificate: Certificate, evaluator: Evaluator) -> str:
    """What is proven, in words."""
    claim = certificate.check(evaluator)
    if found := contradiction(claim.problem, evaluator.outcomes):
        raise FlawError(found)
    cuts = f"{len(certificate.evidence):,} simulated design(s)"
    if claim.problem.declared:
        cuts = f"given the declared monotonicity, {cuts}"
    if claim.best is None:
        return f"{cuts} rule out every design"
    return f"the design is feasible, and {cuts} rule out every better one"
