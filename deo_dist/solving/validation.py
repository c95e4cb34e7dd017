"""Judging one design on replicates that no search has seen."""

import time
from collections.abc import Sequence

from deo_dist.models.base import Description
from deo_dist.models.decisions import Design
from deo_dist.models.notes import (
    CannotFinish,
    about_scenario,
    is_broken,
    unfinished_scenarios,
    without_doubts,
)
from deo_dist.problem import Problem, shown
from deo_dist.runs.records import Validation
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.assessment import AFRESH, broken_by, broken_notes, describe, failure_notes
from deo_dist.solving.cautions import cautions
from deo_dist.solving.fresh import VALIDATING, Fresh, replay_notes
from deo_dist.solving.session import fit_notes
from deo_dist.solving.trial import MISSES, Trial, with_failures
from deo_dist.study.scenarios import scenario_names

USUAL_REPLICATES = 30
_TAKEN_AS_EXACT = (
    "These intervals treat the estimated inputs as exact. `deo solve --confidence 0.95` also allows for the "
    "error in those estimates."
)
_FAILED_EARLIER = CannotFinish(
    "An earlier test of this design deadlocked or overflowed, so it meets no target."
)


def design_notes(trial: Trial, description: Description, tail: float, earlier: Sequence[str]) -> list[str]:
    """Return the notes that are about the trial's design.

    `description` is from the study's own sample, and `earlier` has the notes of earlier tests of the design.
    """
    problem, outcome = trial.problem, trial.outcome
    notes = [*description.notes.values(), *broken_notes(problem, outcome.design), *cautions(problem, outcome)]
    notes += failure_notes(problem, outcome, AFRESH, notes)
    scenarios = scenario_names(problem.study)
    before = unfinished_scenarios([*earlier], scenarios) - unfinished_scenarios(notes, scenarios)
    notes += [about_scenario(_FAILED_EARLIER, name) for name in scenarios if name in before]
    return without_doubts(notes + trial.notes(tail))


def study_notes(trial: Trial, confidence: float) -> list[str]:
    """Return the notes that hold for any design of the trial's study."""
    problem = trial.problem
    exact = [_TAKEN_AS_EXACT] * problem.is_estimated
    return [*problem.model.notes, *exact, *trial.unseen_note(1 - confidence), *replay_notes(problem)]


def validation_of(
    problem: Problem,
    design: Design,
    pool: Pool,
    ledger: Ledger,
    replicates: int | None,
    confidence: float = 0.95,
    earlier: Sequence[str] = (),
) -> Validation:
    """Test a design on fresh replicates: the given number, or else as many as a verdict needs.

    All designs of one study and seed get the same replicates. `earlier` has the notes of earlier tests of the
    design, since a deadlock in any of them still counts.
    """
    began, tail = time.monotonic(), (1 - confidence) / 2
    fresh = Fresh(problem, pool, ledger, VALIDATING)
    trial = fresh.trial(design, replicates) if replicates else fresh.enough(design, USUAL_REPLICATES, tail)
    notes = design_notes(trial, describe(problem, pool, ledger, design), tail, earlier)
    verdict, rows = trial.judge(tail)
    return Validation(
        verdict=MISSES if is_broken(notes) else verdict,
        breaks=broken_by(problem, design),
        design=problem.named(design),
        cost=problem.cost(design),
        confidence=confidence,
        replicates=trial.replicates,
        constraints=with_failures(rows, unfinished_scenarios(notes, scenario_names(problem.study))),
        metrics=[{"metric": name} | trial.row(name, tail) for name in shown(trial.outcome.metrics)],
        simulations=1,
        seconds={"total": time.monotonic() - began, "simulation": fresh.seconds},
        notes=[*fit_notes(problem.study.table()), *notes, *study_notes(trial, confidence)],
    )
