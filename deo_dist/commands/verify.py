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
    """Rebuild the sample of the run in folder `run`, and simulate and check its whole certificate.

    `progress` is called with the number of the certificate's designs that are done, and their total.
    With `stored_code`, the simulator is the copy that the folder holds.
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
    with suppress(InputError):  # a damaged folder has had its verdict
        verdict.notes += advice(folder)
    verdict.seconds["total"] = time.monotonic() - began
    return verdict
