"""`deo compare`: named designs and solved runs, side by side."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from deo_dist.commands.validate import FreshOptions
from deo_dist.errors import InputError
from deo_dist.inputs.loading import pinned
from deo_dist.inputs.section import parse
from deo_dist.models.decisions import Design
from deo_dist.models.notes import Inconclusive, cannot_finish
from deo_dist.problem import Problem
from deo_dist.report.evidence import notes_on
from deo_dist.report.page import write_page
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Comparison
from deo_dist.runs.tracking import Tracker
from deo_dist.runtime.budget import Ledger
from deo_dist.solving.comparison import comparison_of
from deo_dist.solving.designs import pin, values_of
from deo_dist.solving.session import AnyStudy, placement, read_study, session
from deo_dist.study.files import AnyPath


def _system(folder: RunFolder) -> dict[str, Any]:
    """Return the part of a folder's study that decides whether a design can deadlock."""
    table, ignored = folder.table(), ("name", "constraint", "objective", "design")
    length = {
        key: value for key, value in table.get("sample", {}).items() if key not in ("seed", "replicates")
    }
    return {key: value for key, value in table.items() if key not in ignored} | {"sample": length}


def _earlier_notes(
    designs: Mapping[str, tuple[Problem, Design]], origins: Mapping[str, RunFolder], folder: RunFolder
) -> tuple[dict[str, list[str]], list[str]]:
    """Return the stored notes on each design, and a warning for each deadlock in a different study."""
    earlier, warnings = {name: list[str]() for name in designs}, list[str]()
    system = _system(folder)
    for origin, run in origins.items():
        notes, (problem, design) = notes_on(run), designs[origin]
        if _system(run) == system:
            for name, (other, own) in designs.items():
                earlier[name] += notes * (own == design and other.study == problem.study)
        elif cannot_finish(notes):
            warnings.append(
                Inconclusive(
                    f"{origin} deadlocked or overflowed in its own run, whose study differs from this one. "
                    "Unless the difference removes the cause, it meets no target, whatever the tables show."
                )
            )
    return earlier, warnings


@pinned()
def compare(
    study: AnyStudy,
    *runs: AnyPath,
    replicates: int | None = None,
    confidence: float = 0.95,
    workers: int | None = None,
    address: str | None = None,
    change: Mapping[str, Any] | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
) -> Comparison:
    """Compare the study's named designs and the designs of `runs` on the same fresh replicates.

    Differences are measured from the first design. The named designs come first.

    Args:
        study: A `Study`, the path of a study file, or a dict.
        *runs: The folders of runs whose designs are added to the comparison.
        replicates: The number of fresh replicates. The default is 30, or more if a verdict needs more.
        confidence: The confidence level of each interval.
        workers: The number of Ray actors, or 0 to run in this process.
        address: The address of an existing Ray cluster.
        change: Fields of the study to set, by their dotted paths.
        seed: A seed that replaces the study's.
        out: The run's folder. By default a new one is made under runs/.
        track: Whether to log the run to MLflow.
    """
    parse(FreshOptions, {"replicates": replicates, "confidence": confidence})
    where = placement(workers, address)
    study, source = read_study(study, seed, change=change)
    values = {each.name: values_of(study, each.name) for each in study.design}
    origins = {}
    for run in map(Path, runs):
        name = next((n for n in (run.resolve().name, str(run)) if n not in values), f"{run} (the run)")
        values[name], origins[name] = values_of(study, run), RunFolder(run)
    if not values:
        raise InputError("there is nothing to compare; give the study a [[design]], or name a run's folder")
    designs = {}
    for name, own in values.items():
        try:
            designs[name] = pin(study, own, from_start=False)
        except InputError as error:
            raise InputError(f"design {name!r}: {error}") from None
    settings = {"designs": values, "replicates": replicates, "confidence": confidence, "workers": workers}
    folder = RunFolder.create(out, "compare", study.table(), source, settings=settings)
    with session(folder, where, Tracker(track)) as current:
        with current.pool() as pool:
            ledger = Ledger(interrupted=current.interruption.is_requested)
            earlier, warnings = _earlier_notes(designs, origins, folder)
            result = comparison_of(designs, pool, ledger, replicates, confidence, earlier)
        result.notes = warnings + result.notes
        for row in result.designs:
            if fixed := [name for name in values[row["design"]] if name not in row["values"]]:
                result.notes.append(
                    f"{row['design']} sets {', '.join(fixed)}, for which the study has no price. The cost "
                    "shown for this design is therefore incomplete."
                )
            is_run = row["design"] not in {each.name for each in study.design}
            if is_run and (lacking := [name for name in row["values"] if name not in values[row["design"]]]):
                result.notes.append(
                    f"The run {row['design']} has no value for {', '.join(lacking)}, so `owned` or `min` is "
                    "used. The run may have been made with another study, or with --change."
                )
            row["values"] = values[row["design"]] | row["values"]
        return current.conclude(result, write_page)
