"""`deo verify`: check a run's proof from scratch."""

import time
from collections.abc import Callable
from contextlib import suppress

from deo_dist.errors import DeoError, InputError
from deo_dist.legacy.faults import advice
from deo_dist.proof.cut import FlawError
from deo_dist.runs.folder import RunFolder, opened
from deo_dist.runs.records import Verification
from deo_dist.solving.session import checking_pool, placement
from deo_dist.solving.verification import Verifier
from deo_dist.study.files import AnyPath


def verify(
    run: AnyPath,
    *,
    workers: int | None = None,
    address: str | None = None,
    stored_code: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Verification:
    """Check a run's proof from scratch, by rebuilding its sample and simulating its whole certificate.

    Args:
        run: The folder of a solve.
        workers: The number of Ray actors, or 0 to run in this process.
        address: The address of an existing Ray cluster.
        stored_code: If true, run the copy of the simulator that is stored in the folder.
        progress: A function that is called with the number of the certificate's designs that are done, and
            their total.
    """
    began = time.monotonic()
    where = placement(workers, address)
    folder = RunFolder(run)
    folder.require("solve")
    verdict = Verification(valid=False, reason="", simulations=0, seconds={}, run_dir=str(folder.path))
    try:
        with opened(run, stored_code=stored_code) as inside:
            verifier = Verifier(inside, progress)
            with checking_pool(where) as (pool, ledger):
                verifier.check(pool, ledger, verdict)
    except FlawError as flaw:
        verdict.reason = str(flaw)
    except DeoError as error:
        verdict.reason, verdict.conclusive = str(error), False
    with suppress(InputError):  # the verdict already reports a damaged folder
        verdict.notes += advice(folder)
    verdict.seconds["total"] = time.monotonic() - began
    return verdict
