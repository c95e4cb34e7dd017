"""Judging one design on replicates that no search has seen."""

import time

from deo_dist.models.decisions import Design
from deo_dist.models.notes import Broken
from deo_dist.problem import Problem, shown
from deo_dist.runs.records import Validation
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.assessment import describe
from deo_dist.solving.cautions import cautions
from deo_dist.solving.fresh import VALIDATING, Fresh, replay_notes
from deo_dist.solving.session import fit_notes
from deo_dist.solving.trial import MISSES, Trial

USUAL_REPLICATES = 30


def broken_by(problem: Problem, design: Design) -> list[str]:
    """Return the limits that the design breaks without any simulation: sums, and the budget."""
    return problem.rules.broken(design) + ["the budget"] * (problem.cost(design) > problem.budget)


def design_notes(trial: Trial, pool: Pool, ledger: Ledger, tail: float) -> list[str]:
    """Return the notes that are about the trial's design."""
    problem, design = trial.problem, trial.outcome.design
    return [
        *describe(problem, pool, ledger, design).notes.values(),
        *(Broken(f"The design breaks {rule}.") for rule in broken_by(problem, design)),
        *cautions(problem, trial.outcome),
        *trial.notes(tail),
    ]


def study_notes(trial: Trial, confidence: float) -> list[str]:
    """Return the notes that hold for any design of the trial's study."""
    return [*trial.problem.model.notes, *trial.unseen_note(1 - confidence), *replay_notes(trial.problem)]


def validation_of(
    problem: Problem,
    design: Design,
    pool: Pool,
    ledger: Ledger,
    replicates: int | None,
    confidence: float = 0.95,
) -> Validation:
    """Test a design on fresh replicates: the given number, or else as many as a verdict needs.

    All designs of one study and seed get the same replicates.
    """
    began, tail = time.monotonic(), (1 - confidence) / 2
    fresh = Fresh(problem, pool, ledger, VALIDATING)
    trial = fresh.trial(design, replicates) if replicates else fresh.enough(design, USUAL_REPLICATES, tail)
    notes = design_notes(trial, pool, ledger, tail)
    verdict, rows = trial.judge(tail)
    breaks = broken_by(problem, design)
    return Validation(
        verdict=MISSES if breaks else verdict,
        breaks=breaks,
        design=problem.named(design),
        confidence=confidence,
        replicates=trial.replicates,
        constraints=rows,
        metrics=[{"metric": name} | trial.row(name, tail) for name in shown(trial.outcome.metrics)],
        simulations=1,
        seconds={"total": time.monotonic() - began, "simulation": fresh.seconds},
        notes=[*fit_notes(problem.study.table()), *notes, *study_notes(trial, confidence)],
    )
