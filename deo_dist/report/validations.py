"""The sentences and tables for a test of one design on fresh replicates."""

import math
from collections import Counter
from typing import Any

from deo_dist.legacy.results import with_limit
from deo_dist.models.notes import is_broken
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
CANNOT_RUN = "it deadlocks, overflows, or breaks a sum or the budget"
FEW_REPLICATES = "The interval is within the limit, but so few replicates may lack a rare bad run."


def judged_limits(constraints: Table) -> Table:
    """Return the stored rows of a test, of any format, with the worst limit first."""
    return worst_first(map(with_limit, constraints))


def worth_showing(rows: Table) -> Table:
    """Return the rows, which are sorted worst first, without the windows that add nothing.

    Every miss is kept. A window that meets its limit is kept only if it is the worst of its target.
    """
    shown, seen = [], Counter[tuple[str, str]]()
    for row in rows:
        target = MetricName.parse(row["metric"]).whole, row["side"]
        seen[target] += 1
        most = {MISSES: len(rows), TOO_CLOSE: _MOST_IN_DOUBT, MEETS: 1}[row["verdict"]]
        if seen[target] <= most or not MetricName.parse(row["metric"]).window:
            shown.append(row)
    return shown


def deciding_limits(rows: Table, verdict: str | None, notes: list[str]) -> Table:
    """Return the limits that share the design's verdict. A design that cannot finish a run has none."""
    if is_broken(notes):
        return []
    alike = [row for row in rows if row["verdict"] == verdict]
    return [
        row for row in alike if verdict != MISSES or (row["mean"] is not None and math.isfinite(row["mean"]))
    ]


def lacks_replicates(row: dict[str, Any]) -> bool:
    """Return whether a limit is undecided although its whole interval is on the right side."""
    worst = row["mean_high" if row["side"] == "max" else "mean_low"]
    return row["verdict"] == TOO_CLOSE and worst is not None and Limit.from_row(row).excess(worst) <= 0


def against_limit(row: dict[str, Any], units: Units, link: str = "and should be") -> str:
    """Return a clause such as "mean_wait is 2.1 to 2.4 minutes, and should be at most 2 minutes"."""
    span = units.span(row["metric"], row["mean_low"], row["mean_high"])
    return f"{units.metric(row['metric'])} is {span}, {link} {units.limit(row)}"


def validation_verdict(result: Validation, units: Units) -> str:
    basis = f"on {counted(result.replicates, 'fresh replicate')} at {100 * result.confidence:g}% confidence"
    deciding = deciding_limits(judged_limits(result.constraints), result.verdict, result.notes)
    if result.breaks:
        return f"The design MISSES a constraint: it breaks {in_words(result.breaks)}."
    if is_broken(result.notes) or (result.verdict == MISSES and not deciding):
        return f"The design MISSES its targets: {CANNOT_RUN}."
    if not result.verdict:
        return f"These are the design's metrics, {basis}."
    if result.verdict == MEETS:
        return f"The design meets every constraint, {basis}."
    said = f"The design {VERDICTS[result.verdict]} a constraint, {basis}"
    why = f" {FEW_REPLICATES}" * lacks_replicates(deciding[0])
    return f"{said}: {against_limit(deciding[0], units)}.{why}"


def hidden_windows(constraints: Table) -> list[str]:
    """Return a sentence that counts the verdicts which `verdict_table` leaves out, if there are any."""
    rows = judged_limits(constraints)
    hidden = Counter(row["verdict"] for row in rows) - Counter(row["verdict"] for row in worth_showing(rows))
    parts = [
        f"{counted(hidden[verdict], 'window')} {which}"
        for verdict, which in ((TOO_CLOSE, "that may miss"), (MEETS, "with a good enough value or no jobs"))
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
        | {"verdict": VERDICTS[row["verdict"]] + ": too few replicates" * lacks_replicates(row)}
        for row in worth_showing(judged_limits(constraints))
    ]


def metric_table(result: Validation) -> Table:
    """Return the estimates of the metrics of the whole run that no constraint has.

    A station's or class's metric is left out if it only repeats the value for the whole system.
    """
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


def simulation_verdict(result: Simulation, units: Units, validation: Validation | None = None) -> str:
    if validation and validation.verdict:
        return f"{validation_verdict(validation, units)} The design costs {figure(result.cost)}."
    said = {True: ", and it meets the study's constraints", False: ", but it MISSES the study's constraints"}
    ending = "" if result.feasible is None else f"{said[result.feasible]} on this sample"
    return f"The design costs {figure(result.cost)}{ending}."
