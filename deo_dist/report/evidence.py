"""Choosing the strongest evidence in a run's folder about its design."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from deo_dist.legacy.results import notes_of, record_of, with_former_kinds
from deo_dist.models.notes import (
    CheaperMayDo,
    Detail,
    FreshError,
    Inconclusive,
    MayDeadlock,
    WideGap,
    cannot_finish,
    is_broken,
    unfinished_scenarios,
    without_doubts,
)
from deo_dist.problem import Limit
from deo_dist.report.targets import limits_of
from deo_dist.report.units import Units
from deo_dist.report.validations import certain_miss, judged_limits
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Frontier, Validation
from deo_dist.runs.result import Result
from deo_dist.runs.storage import read_json, write_json
from deo_dist.solving.trial import MEETS, MISSES, worst_first
from deo_dist.statistics.constants import FEWEST_FOR_A_TEST
from deo_dist.study.metric_names import scenario_of
from deo_dist.words import counted

USUAL_CONFIDENCE = 0.95
"""The confidence of the intervals that a solve computes itself."""
_STRONGEST = "validation-strongest.json"


def _weight(validation: Validation) -> tuple[bool, int]:
    return _is_certain(validation), validation.replicates


def _is_certain(validation: Validation) -> bool:
    """Return whether the validation shows a miss that further replicates cannot undo, such as a deadlock."""
    rows = judged_limits(validation.constraints)
    return certain_miss(rows, validation.verdict, validation.notes, Units({})) is not None


def _read_validation(path: Path) -> Validation | None:
    if not path.exists():
        return None
    validation = record_of(Validation, read_json(path))
    notes = without_doubts(validation.notes)
    return replace(validation, notes=notes, verdict=MISSES if is_broken(notes) else validation.verdict)


def notes_on(folder: RunFolder) -> list[str]:
    """Return the notes that a run's folder holds on its design, from the run and from its validations."""
    stored = folder.result() or {}
    validation = stored_validation(folder.path, stored.get("design"))
    return notes_of(stored) + (validation.notes if validation else [])


def save_validation(validation: Validation, into: Path) -> None:
    """Write validation.json. An earlier validation of the same design is kept if it is the stronger one."""
    earlier = stored_validation(into, validation.design)
    if earlier and _weight(earlier) > _weight(validation):
        write_json(into / _STRONGEST, earlier.to_dict())
        kept = f"An earlier test on {counted(earlier.replicates, 'replicate')} is kept in {_STRONGEST}."
        contradicts = earlier.verdict == MISSES != validation.verdict
        validation.notes.append(
            f"{kept} It showed that the design misses, and is the stronger evidence."
            if contradicts
            else Detail(kept)
        )
    write_json(into / "validation.json", validation.to_dict())


def stored_validation(folder: Path | str, design: dict[str, Any] | None) -> Validation | None:
    """Return the strongest validation of `design` in a run's folder."""
    found = (_read_validation(Path(folder, name)) for name in ("validation.json", _STRONGEST) if folder)
    return max((each for each in found if each and each.design == design), key=_weight, default=None)


def _is_stronger(validation: Validation, result: Result) -> bool:
    misses = validation.verdict == MISSES
    if _is_certain(validation):
        return True
    if is_broken(result.notes):
        return False
    if claim := result.confirmation:  # a confirmation is the stricter test, so only a clear miss overrules it
        return (
            misses
            and validation.replicates >= FEWEST_FOR_A_TEST
            and validation.confidence >= claim["confidence"]
        )
    return validation.replicates >= result.interval_replicates


def with_strongest_evidence(result: Result, study: dict[str, Any]) -> tuple[Result, float]:
    """Return the result with the verdict of its strongest test, and the confidence of that test."""
    result = replace(result, notes=with_former_kinds(result.notes))  # `load` returns the notes as stored
    result, confidence = _with_strongest_test(result, study)
    if result.design and (unfinished := _unfinished(result.notes, study)):
        result = replace(
            result,
            verdict=MISSES,
            by_limit=[row for row in result.by_limit if scenario_of(row["metric"]) not in unfinished],
            intervals={m: ends for m, ends in result.intervals.items() if scenario_of(m) not in unfinished},
            confirmation=None,
            notes=without_doubts(result.notes),
        )
    return result, confidence


def _unfinished(notes: list[str], study: dict[str, Any]) -> set[str]:
    return unfinished_scenarios(notes, [each["name"] for each in study.get("scenario", ())])


def limit_verdicts(
    rows: list[dict[str, Any]], notes: list[str], study: dict[str, Any], *, confirmed: bool = False
) -> dict[tuple[str, str], str]:
    """Return the verdict on each limit that has one, by its metric and side. `rows` are the judged limits."""
    unfinished = _unfinished(notes, study)
    stated = limits_of(study) if study and (confirmed or unfinished) else ()  # this parses the whole study
    limits = [(name, side) for name, side, limit in stated if limit is not None]
    return (
        dict.fromkeys(limits * confirmed, MEETS)
        | {(row["metric"], row["side"]): row["verdict"] for row in rows}
        | {(name, side): MISSES for name, side in limits if scenario_of(name) in unfinished}
    )


def _with_strongest_test(result: Result, study: dict[str, Any]) -> tuple[Result, float]:
    validation = stored_validation(result.run_dir, result.design)
    if validation and _is_stronger(validation, result):
        return _validated(result, validation), validation.confidence
    result = _with_stored_miss(result, study)
    if validation and validation.verdict == MISSES != result.verdict:
        note = (
            f"A weaker test, on {counted(validation.replicates, 'replicate')} at "
            f"{100 * validation.confidence:g}% confidence, showed a miss. "
            "Run `deo validate` with more replicates to settle it."
        )
        result = replace(result, notes=[Inconclusive(note), *result.notes])
    return result, USUAL_CONFIDENCE


def with_verdicts(frontier: Frontier) -> Frontier:
    """Return the frontier with the verdict of each point's strongest test on fresh replicates."""
    points, unfinished = [], []
    for number, point in enumerate(frontier.points, 1):
        folder = Path(frontier.run_dir, "runs", Path(point["run_dir"]).name)  # the run may have been moved
        verdict = None
        # A design that comes from another point was not tested against this point's target.
        if point["design"] and int(folder.name) == number and (path := folder / "result.json").exists():
            stored = read_json(path) | {"run_dir": str(folder)}
            result = with_strongest_evidence(record_of(Result, stored), {})[0]
            verdict = result.verdict
            unfinished += [point["design"]] * cannot_finish(result.notes)
        points.append(point | {"verdict": verdict})
    for point in points:
        if point["design"] in unfinished:  # a deadlock does not depend on the target
            point |= {"verdict": MISSES, "cannot_finish": True}
    settled = (MayDeadlock, WideGap) if all(p.get("cannot_finish") for p in points if p["design"]) else ()
    notes = [note for note in frontier.notes if not (unfinished and isinstance(note, settled))]
    return replace(frontier, points=points, notes=notes)


def _validated(result: Result, validation: Validation) -> Result:
    """Return the result with the validation's verdict, intervals and notes in place of its own."""
    outdated: tuple[type, ...] = (Inconclusive, FreshError)
    if result.confirmation:
        outdated += (Detail, WideGap)
    if validation.verdict != MEETS:
        outdated += (CheaperMayDo,)
    notes = [n for n in result.notes if not isinstance(n, outdated)]
    if result.confirmation:
        notes.insert(0, "`--confidence` had confirmed this design, but a later validation contradicts that.")
    elif validation.verdict not in (MEETS, None):
        notes.append(
            Inconclusive("Use `deo solve --confidence 0.95` to find a design that meets its targets.")
        )
    return replace(
        result,
        verdict=validation.verdict,
        by_limit=judged_limits(validation.constraints),
        intervals={row["metric"]: [row["mean_low"], row["mean_high"]] for row in validation.metrics},
        interval_replicates=validation.replicates,
        confirmation=None,
        notes=notes + validation.notes,
    )


def _with_stored_miss(result: Result, study: dict[str, Any]) -> Result:
    """Format 1 stored intervals but no verdict. Give such a result the misses that its intervals show."""
    if result.verdict or result.confirmation or not (result.interval_replicates and study):
        return result
    rows: list[dict[str, Any]] = [
        {"metric": metric, "side": side, "limit": value, "verdict": MISSES}
        | {"mean": sum(ends) / 2, "mean_low": ends[0], "mean_high": ends[1]}
        for metric, side, value in limits_of(study)
        if value is not None and None not in (ends := result.intervals.get(metric, [math.nan] * 2))
    ]
    missed = [
        row
        for row in rows
        if all(Limit.from_row(row).excess(row[end]) > 0 for end in ("mean_low", "mean_high"))
    ]
    return replace(result, verdict=MISSES, by_limit=worst_first(missed)) if missed else result
