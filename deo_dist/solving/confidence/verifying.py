"""Checking the claim of a `--confidence` run against its evidence."""

from typing import Any

from deo_dist.methods.deo.method import Deo
from deo_dist.problem import Problem
from deo_dist.proof.certificate import agrees, reading
from deo_dist.proof.cut import FlawError
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.confidence.goals import procedure_for
from deo_dist.solving.confidence.scope import kind_of_run
from deo_dist.solving.confidence.work import Work
from deo_dist.solving.settings import Settings
from deo_dist.solving.trial import MEETS

_CHECKED = ("confidence", "confirmed", "replicates", "constraints", "objective", "bound", "gap", "assumes")
_OF_A_DESIGN = ("by_input", "more_data", "misses_in", "cost_of_uncertainty")


def checked_in_words(
    problem: Problem,
    settings: Settings,
    evidence: dict[str, Any],
    result: dict[str, Any],
    pool: Pool,
    ledger: Ledger,
) -> tuple[str, int]:
    """Check the claim, and return a statement of it and the number of designs simulated.

    Raises a FlawError if the claim does not hold.
    """
    procedure = procedure_for(Work(pool, ledger := ledger.aside()), problem, Deo(), settings)
    with reading("confirmation.json"):
        procedure.restore(evidence)
        stated_claim = dict(result["confirmation"])
    best = procedure.best
    if (evidence["design"] and not best) or (best and best.verdict != MEETS):
        raise FlawError("the design is not confirmed by its fresh replicates")
    design, cost = (problem.named(best.design), problem.cost(best.design)) if best else (None, None)
    checked = _CHECKED + _OF_A_DESIGN * bool(best)
    claim = {name: value for name, value in procedure.claim().items() if name in checked}
    if result.get("format", 3) < 3:  # the sentences on the claim's scope were added at the end
        claim["assumes"] = claim["assumes"].partition(f" {kind_of_run(problem.study)}")[0]
    for name, value, stated in [
        ("design", design, result.get("design")),
        ("cost", cost, result.get("cost")),
        *((f"confirmation.{name}", value, stated_claim.get(name)) for name, value in claim.items()),
    ]:
        if not agrees(value, stated):
            raise FlawError(f"the {name} in result.json should be {value!r:.800}")
    found = "fresh replicates confirm the design" if best else "no design is confirmed"
    if procedure.bound is not None:
        found += f", and the bound on the true {problem.optimised or 'cost'} is {procedure.bound:.8g}"
    return f"at {100 * (settings.confidence or 0):g}%, {found}", ledger.done["simulations"]
