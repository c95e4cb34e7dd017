"""The claim of a `--confidence` run, its evidence in confirmation.json, and the check of both."""

import math
from typing import Any

from deo_dist.methods.deo.method import Deo
from deo_dist.problem import Problem
from deo_dist.proof.certificate import agrees, reading
from deo_dist.proof.cut import FlawError, read_design, read_number, read_whole_numbers
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.confidence.batches import Batches
from deo_dist.solving.confidence.bound import Bounder, NoBoundError, Stage, Step
from deo_dist.solving.confidence.elimination import Elimination
from deo_dist.solving.confidence.goals import procedure_for
from deo_dist.solving.confidence.grounds import bounders_for
from deo_dist.solving.confidence.looks import CANDIDATES, REFERENCE, Look
from deo_dist.solving.confidence.procedure import MOST_LOOKS, MOST_SAMPLE, Procedure, Taken
from deo_dist.solving.confidence.scope import kind_of_run
from deo_dist.solving.confidence.testing import Test
from deo_dist.solving.confidence.work import Work
from deo_dist.solving.fresh import replicates_in
from deo_dist.solving.settings import Settings
from deo_dist.solving.trial import MEETS
from deo_dist.statistics.constants import FEWEST_FOR_A_TEST
from deo_dist.statistics.sizes import rarity

_NOISE = "Means over many replicates are taken as near normal, with allowances for skew and for rare events."
_CHECKED = ("confidence", "confirmed", "replicates", "constraints", "objective", "bound", "gap", "assumes")


def claim_of(procedure: Procedure) -> dict[str, Any]:
    """The `confirmation` of a result."""
    problem, best, bound = procedure.problem, procedure.best, procedure.bound
    claim: dict[str, Any] = {
        "confidence": procedure.settings.confidence,
        "confirmed": best is not None,
        "replicates": best.trial.replicates if best else 0,
        "constraints": best.constraints if best else [],
        "bound": bound if bound is not None and math.isfinite(bound) else None,
        "gap": procedure.gap,
        "assumes": " ".join(
            [_assumes(problem, procedure.bounder if procedure.steps else None), *_scope(procedure)]
        ),
        "tolerance": procedure.settings.tolerance,
        "looks": procedure.looks,
        "test_tail": best.tail if best else None,
        "bound_tail": procedure.best_step.stage.look.bound_tail if procedure.best_step else None,
        "too_close": [
            {
                "cost": problem.cost(test.design),
                "design": problem.named(test.design),
                "constraints": test.constraints,
            }
            for test in procedure.too_close
        ],
    }
    if best and problem.optimised:
        claim["objective"] = best.trial.row(problem.optimised, best.tail)
    return claim


def _assumes(problem: Problem, bounder: Bounder | None) -> str:
    if bounder is None:
        return _NOISE
    loose = [f"{k.metric} by less than {k.tolerance:g}" for k in problem.study.constraint if k.tolerance]
    passed_over = (
        f" It may pass over designs that meet the limit on {', or on '.join(loose)}." if loose else ""
    )
    return f"The bound rests on {bounder.assumes}.{passed_over} {_NOISE}"


def _scope(procedure: Procedure) -> list[str]:
    """Return sentences on the kind of run that the claim is about, and on what it cannot rule out."""
    best, taken = procedure.best, procedure.best_step
    sentences = [kind_of_run(procedure.problem.study), *(best.trial.unseen_note(best.tail) if best else [])]
    if taken and (taken.stage.anchor.trial.has_few_draws or isinstance(procedure.bounder, Elimination)):
        count = procedure.bounder.fewest_replicates(taken.stage, taken.step.evidence)
        first = procedure.steps[0] if procedure.bounder.cumulative else taken  # it has the fewest replicates
        rarest = rarity(count, first.stage.look.bound_tail)
        sentences.append(
            f"The bound ruled designs out on {count:,} replicates or more, so a design whose good outcome "
            f"comes in fewer than {rarest} may have been missed."
        )
    return sentences


def evidence_of(procedure: Procedure) -> dict[str, Any]:
    steps, best = procedure.steps, procedure.best_step
    if best:
        position = next(k for k, taken in enumerate(steps) if taken is best)
        steps = steps[: position + 1] if procedure.bounder.cumulative else [best]
    return {
        "design": procedure.best and procedure.best.to_json(),
        "ground": procedure.bounder.ground,
        "steps": [
            {
                "look": stage.look.number,
                "replicates": stage.sample.replicates,
                "anchor": stage.anchor.to_json(),
            }
            | step.evidence
            for stage, step in ((taken.stage, taken.step) for taken in steps)
        ],
    }


def checked_in_words(
    problem: Problem,
    settings: Settings,
    evidence: dict[str, Any],
    result: dict[str, Any],
    pool: Pool,
    ledger: Ledger,
) -> tuple[str, int]:
    """What holds, and the designs that it took to see that. Raises a FlawError for what does not."""
    with reading("confirmation.json"):
        deo = Deo(cuts="path" if evidence["ground"] == Batches.ground and problem.has_path_cuts else "corner")
        bounders = {each.ground: each for each in bounders_for(problem, deo, settings.tolerance)}
        if evidence["ground"] not in bounders:
            raise ValueError("its ground does not fit the study")
    procedure = procedure_for(Work(pool, ledger := ledger.aside()), problem, deo, settings)
    procedure.bounder = bounders[evidence["ground"]]
    _check(procedure, evidence, result)
    found = "fresh replicates confirm the design" if procedure.best else "no design is confirmed"
    if procedure.bound is not None:
        found += f", and bound the true {problem.optimised or 'cost'} at {procedure.bound:.8g}"
    return f"at {100 * (settings.confidence or 0):g}%, {found}", ledger.done["simulations"]


def _check(procedure: Procedure, evidence: dict[str, Any], result: dict[str, Any]) -> None:
    """Fill an unused `procedure` from the evidence. Raises a FlawError unless `result` follows."""
    with reading("confirmation.json"):
        numbers = [_look(procedure, stated).number for stated in evidence["steps"]]
        if sorted(set(numbers)) != numbers or 0 in numbers:
            raise ValueError("each step of a bound needs a look of its own")
        for stated in evidence["steps"]:
            procedure.steps.append(_step(procedure, stated))
        if evidence["design"]:
            test = _test(procedure, evidence["design"])
            procedure.tests[test.design] = test
            procedure.refuted = {taken.stage.anchor.design for taken in procedure.steps} - {test.design}
        stated_claim = dict(result["confirmation"])
    problem, best = procedure.problem, procedure.best
    if (evidence["design"] and not best) or (best and best.verdict != MEETS):
        raise FlawError("the design is not confirmed by its fresh replicates")
    design, cost = (problem.named(best.design), problem.cost(best.design)) if best else (None, None)
    found = {name: value for name, value in claim_of(procedure).items() if name in _CHECKED}
    if result.get("format", 3) < 3:  # the sentences on the claim's scope were added at the end
        found["assumes"] = found["assumes"].partition(f" {kind_of_run(problem.study)}")[0]
    for name, value, stated in [
        ("design", design, result.get("design")),
        ("cost", cost, result.get("cost")),
        *((f"confirmation.{name}", value, stated_claim.get(name)) for name, value in found.items()),
    ]:
        if not agrees(value, stated):
            raise FlawError(f"the {name} in result.json should be {value!r:.800}")


def _look(procedure: Procedure, stated: dict[str, Any]) -> Look:
    assert procedure.settings.confidence
    return Look(
        procedure.problem,
        procedure.settings.confidence,
        int(read_whole_numbers(stated["look"], (), MOST_LOOKS)),
    )


def _test(procedure: Procedure, stated: dict[str, Any]) -> Test:
    look, work = _look(procedure, stated), procedure.work
    problem = look.sample(procedure.problem.replicates)
    design = read_design(problem, problem.design_of(stated["design"]))
    count, rivals = (
        int(read_number(stated["replicates"], FEWEST_FOR_A_TEST, 10**6)),
        int(read_number(stated["rivals"], 1, 100)),
    )
    if stated["block"] not in (REFERENCE, CANDIDATES) or not problem.admits(design):
        raise ValueError("a test does not fit the study")
    values = work.values(problem, [design], replicates_in(int(stated["block"]), 0, count), new=True)[:, 0]
    return Test(look, int(stated["block"]), rivals, work.trial(problem, design, values))


def _step(procedure: Procedure, stated: dict[str, Any]) -> Taken:
    look = _look(procedure, stated)
    sample = look.sample(int(read_number(stated["replicates"], 1, MOST_SAMPLE)))
    stage = Stage(procedure.work, look, sample, _test(procedure, stated["anchor"]))
    try:
        return Taken(stage, Step(procedure.bounder.check(stage, stated), stated))
    except NoBoundError as reason:
        raise FlawError(f"there can be no bound: {reason}") from None
