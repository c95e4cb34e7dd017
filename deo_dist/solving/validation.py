"""Judging one design on replicates that no search has seen."""

import time

from deo_dist.models.base import Description
from deo_dist.models.decisions import Design
from deo_dist.models.notes import cannot_finish, is_broken
from deo_dist.problem import Problem, shown
from deo_dist.runs.records import Validation
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.assessment import FAILS_AFRESH, broken_by, broken_notes, describe
from deo_dist.solving.cautions import cautions
from deo_dist.solving.fresh import VALIDATING, Fresh, replay_notes
from deo_dist.solving.session import fit_notes
from deo_dist.solving.trial import MISSES, Trial

USUAL_REPLICATES = 30


def design_notes(trial: Trial, description: Description, tail: float) -> list[str]:
    """Return the notes that are about the trial's design. `description` is from the study's own sample."""
    problem, design = trial.problem, trial.outcome.design
    notes = [*description.notes.values(), *broken_notes(problem, design), *cautions(problem, trial.outcome)]
    if cannot_finish(notes):  # no number of replicates could change the verdict
        return notes
    return notes + ([FAILS_AFRESH] if trial.outcome.failed else trial.notes(tail))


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
    notes = design_notes(trial, describe(problem, pool, ledger, design), tail)
    verdict, rows = trial.judge(tail)
    return Validation(
        verdict=MISSES if is_broken(notes) else verdict,
        breaks=broken_by(problem, design),
        design=problem.named(design),
        cost=problem.cost(design),
        confidence=confidence,
        replicates=trial.replicates,
        constraints=rows,
        metrics=[{"metric": name} | trial.row(name, tail) for name in shown(trial.outcome.metrics)],
        simulations=1,
        seconds={"total": time.monotonic() - began, "simulation": fresh.seconds},
        notes=[*fit_notes(problem.study.table()), *notes, *study_notes(trial, confidence)],
    )
