"""The sentences and tables for a test of one design on fresh replicates."""

import math
from collections import Counter
from typing import Any

from deo_dist.legacy.results import with_limit
from deo_dist.models.notes import cannot_finish, is_broken
from deo_dist.problem import Limit
from deo_dist.report.units import Units
from deo_dist.report.wording import VERDICTS, figure, listed
from deo_dist.runs.records import Validation
from deo_dist.runs.result import Result, Simulation
from deo_dist.solving.trial import MEETS, MISSES, TOO_CLOSE, worst_first
from deo_dist.study.metric_names import MetricName
from deo_dist.words import counted, in_words

Table = list[dict[str, Any]]
_MOST_IN_DOUBT = 12  # windows of one target, in a table
_CANNOT_FINISH = "it deadlocks or overflows"
FEW_REPLICATES = (
    "The interval is within the limit, but there are too few replicates to rule out a rare bad run."
)


def judged_limits(constraints: Table) -> Table:
    """Return the stored rows of a test, of any format, with the worst limit first."""
    return worst_first(map(with_limit, constraints))


def worth_showing(rows: Table) -> Table:
    """Return the rows, which are sorted worst first, without the windows that add nothing.

    Every miss is kept. A window that meets its limit is kept only if it is the worst of its target.
    """
    shown, seen = [], Counter[tuple[str, bool, str, float]]()
    for row in rows:
        name = MetricName.parse(row["metric"])
        target = name.whole, bool(name.window), row["side"], row["limit"]
        seen[target] += 1
        most = {MISSES: len(rows), TOO_CLOSE: _MOST_IN_DOUBT, MEETS: 1}[row["verdict"]]
        if seen[target] <= most or not name.window:
            shown.append(row)
    return shown


def deciding_limits(rows: Table, verdict: str | None, notes: list[str]) -> Table:
    """Return the limits that share the design's verdict. A design that cannot finish a run has none."""
    if is_broken(notes):
        return []
    alike = [row for row in rows if row["verdict"] == verdict]
    return [row for row in alike if verdict != MISSES or _is_finite(row)]


def _is_finite(row: dict[str, Any]) -> bool:
    return row["mean"] is not None and math.isfinite(row["mean"])


def certain_miss(rows: Table, verdict: str | None, notes: list[str], units: Units) -> str | None:
    """Return a clause with the cause of a miss that needs no confidence interval, if there is such a miss."""
    if cannot_finish(notes):
        return _CANNOT_FINISH
    if is_broken(notes):
        return "it breaks the budget or a constraint on a sum of decisions"
    if verdict != MISSES or deciding_limits(rows, verdict, notes):
        return None
    name = next((row["metric"] for row in rows if row["verdict"] == MISSES), None)
    return f"{units.metric(name)} is infinite in at least one replicate" if name else _CANNOT_FINISH


def lacks_replicates(row: dict[str, Any]) -> bool:
    """Return whether a limit is undecided although its whole interval is on the right side."""
    return row["verdict"] == TOO_CLOSE and possible_excess(row, row["mean_low"], row["mean_high"]) <= 0


def row_verdict(row: dict[str, Any]) -> str:
    return VERDICTS[row["verdict"]] + ": too few replicates" * lacks_replicates(row)


def possible_excess(row: dict[str, Any], low: float | None, high: float | None) -> float:
    """Return how far the worse end of an interval is beyond the row's limit."""
    end = high if row["side"] == "max" else low
    return math.inf if end is None else Limit.from_row(row).excess(end)


def against_limit(row: dict[str, Any], units: Units, link: str = "and should be") -> str:
    """Return a clause such as "mean_wait is 2.1 to 2.4 minutes, and should be at most 2 minutes"."""
    span = units.span(row["metric"], row["mean_low"], row["mean_high"])
    return f"{units.metric(row['metric'])} is {span}, {link} {units.limit(row)}"


def validation_verdict(result: Validation, units: Units) -> str:
    basis = f"on {counted(result.replicates, 'fresh replicate')} at {100 * result.confidence:g}% confidence"
    rows = judged_limits(result.constraints)
    if result.breaks:
        return f"The design MISSES a constraint: it breaks {in_words(result.breaks)}."
    if cause := certain_miss(rows, result.verdict, result.notes, units):
        return f"The design {'MISSES its targets' if rows else 'FAILS'}: {cause}."
    if not result.verdict:
        return f"These are the design's metrics, {basis}."
    if result.verdict == MEETS:
        return f"The design meets every constraint, {basis}."
    said = f"The design {VERDICTS[result.verdict]} a constraint, {basis}"
    worst = deciding_limits(rows, result.verdict, result.notes)[0]
    return f"{said}: {against_limit(worst, units)}." + f" {FEW_REPLICATES}" * lacks_replicates(worst)


def limits_to_show(result: Validation) -> Table:
    """Return a validation's limits, unless a deadlock or an overflow has made their figures irrelevant."""
    return [] if cannot_finish(result.notes) else result.constraints


def hidden_windows(constraints: Table) -> list[str]:
    """Return a sentence that counts the verdicts which `verdict_table` leaves out, if there are any."""
    rows = judged_limits(constraints)
    hidden = Counter(row["verdict"] for row in rows) - Counter(row["verdict"] for row in worth_showing(rows))
    parts = [
        f"{counted(hidden[verdict], 'window')} in which {which}"
        for verdict, which in (
            (TOO_CLOSE, "the limit may be missed"),
            (MEETS, "the limit is met or no jobs arrive"),
        )
        if hidden[verdict]
    ]
    return [f"The test's table leaves out {in_words(parts)}."] if parts else []


def verdict_table(constraints: Table, units: Units) -> Table:
    """Return a row for each constraint and for its worst windows, with the worst first."""
    return [
        {
            "constraint": row["constraint"].replace(row["metric"], units.metric(row["metric"]), 1)
            + units.within(row["metric"])
        }
        | _estimate(row)
        | {"verdict": row_verdict(row)}
        for row in worth_showing(judged_limits(constraints))
    ]


def metric_table(result: Validation) -> Table:
    """Return the estimates of the metrics of the whole run that no constraint has.

    A station's or class's metric is left out if it only repeats the value for the whole system.
    """
    if cannot_finish(result.notes):
        return []
    judged = {row["metric"] for row in map(with_limit, result.constraints)}
    means = {row["metric"]: row["mean"] for row in result.metrics}

    def is_shown(name: MetricName) -> bool:
        repeats = name.place and means.get(str(name._replace(place=""))) == means[str(name)]
        return not (name.window or repeats or str(name) in judged)

    return [
        {"metric": row["metric"]} | _estimate(row)
        for row in result.metrics
        if is_shown(MetricName.parse(row["metric"]))
    ]


def _estimate(row: dict[str, Any]) -> dict[str, str]:
    interval = f"{figure(row['mean_low'])} to {figure(row['mean_high'])}"
    return {"fresh mean": figure(row["mean"]), "interval": interval}


def confirmation_tables(result: Result, units: Units) -> dict[str, Table]:
    found = result.confirmation or {"constraints": [], "too_close": []}
    close = [
        {"cost": each["cost"], "design": listed(each["design"])} | row
        for each in found["too_close"]
        for row in verdict_table(each["constraints"], units)
    ]
    tested = verdict_table(found["constraints"], units)
    if "plausible_systems" in found:
        headings = {"fresh mean": "median", "interval": "range"}
        return {
            "In the plausible systems": [{headings.get(k, k): v for k, v in row.items()} for row in tested]
        }
    return {
        "The test that confirmed the design, whose intervals also allow for the search": tested,
        "Cheaper, but too close to call": close,
    }


def overrules_sample(validation: Validation, result: Simulation, study: dict[str, Any]) -> bool:
    """Return whether a validation is better evidence about a simulated design than the study's sample."""
    if cannot_finish(result.notes):
        return cannot_finish(validation.notes)
    if validation.verdict == TOO_CLOSE and result.feasible is False:
        return bool(validation.replicates >= study.get("sample", {}).get("replicates", 1))
    return validation.verdict is not None


def simulation_verdict(
    result: Simulation, study: dict[str, Any], validation: Validation | None = None
) -> str:
    costs = f"The design costs {figure(result.cost)}"
    if validation and overrules_sample(validation, result, study):
        return validation_verdict(validation, Units(study)) + f" {costs}." * bool(result.design)
    if cannot_finish(result.notes):
        outcome = "MISSES its targets" if study.get("constraint") else "FAILS"
        return f"{costs}, but it {outcome}: {_CANNOT_FINISH}."
    said = {True: ", and it meets the study's constraints", False: ", but it MISSES the study's constraints"}
    ending = "" if result.feasible is None else f"{said[result.feasible]} on this sample"
    return f"{costs}{ending}."
