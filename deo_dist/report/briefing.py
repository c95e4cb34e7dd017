"""The result of a solve, arranged for a reader who must decide and did not write the study."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from deo_dist.errors import DeoError
from deo_dist.models.notes import Detail, WithinFitError, cannot_finish
from deo_dist.problem import Limit
from deo_dist.report.evidence import limit_verdicts, with_strongest_evidence
from deo_dist.report.rota import Rota
from deo_dist.report.targets import limits_of
from deo_dist.report.units import Units
from deo_dist.report.validations import Table, hidden_windows, row_verdict, worth_showing
from deo_dist.report.verdict import MOST_VALUES, Verdict, values_in_words
from deo_dist.report.wording import VERDICTS, cell, figure
from deo_dist.runs.records import Validation
from deo_dist.runs.result import Record, Result, Simulation
from deo_dist.solving.trial import MISSES
from deo_dist.study.files import read_toml
from deo_dist.study.metric_names import LEVELS, MetricName
from deo_dist.words import counted


def study_of(record: Record) -> dict[str, Any]:
    """Return the study in the record's folder, or an empty table if the folder is gone."""
    folder = (isinstance(record, Validation) and record.tested_run) or record.run_dir
    try:
        return read_toml(Path(folder, "study.toml"))
    except DeoError:
        return {}


def written_metrics(study: dict[str, Any]) -> set[str]:
    """Return the metrics that the study's constraints and objective name, without any suffix."""
    goal = (objective := study.get("objective", {})).get("maximize") or objective.get("minimize", {})
    names = [limit.get("metric") for limit in study.get("constraint", [])]
    return {*filter(None, names), *([goal] if isinstance(goal, str) else goal)}


def design_in_words(result: Simulation, study: dict[str, Any]) -> list[str]:
    """Return the design in a sentence, unless it is too long for that or is a rota."""
    design = result.design or {}
    is_short = 0 < len(design) <= MOST_VALUES and not Rota(result, study).shifts()
    return [f"The design is {values_in_words(design)}."] * is_short


def tested_design(result: Validation) -> list[str]:
    """Return a sentence with the cost of a validated design, and its values if they are few."""
    parts = [f"costs {figure(result.cost)}"] * (result.cost is not None)
    parts += [f"has {values_in_words(result.design)}"] * (0 < len(result.design) <= MOST_VALUES)
    return [f"The design {' and '.join(parts)}."] * bool(parts)


def missed_on_sample(result: Simulation, study: dict[str, Any]) -> list[str]:
    """Return a sentence for each of the worst targets that a simulated design misses."""
    units, metrics = Units(study), {} if cannot_finish(result.notes) else result.metrics or {}
    rows: Table = [
        {"metric": metric, "side": side, "limit": limit}
        for metric, side, limit in (limits_of(study) if study and result.feasible is False else ())
        if limit is not None and metrics.get(metric) is not None
    ]
    excess = [(Limit.from_row(row).excess(metrics[row["metric"]]), row) for row in rows]
    missed = [row for by, row in sorted(excess, key=lambda pair: -pair[0]) if by > 0]
    return [
        f"{units.metric(row['metric'])} is {units.amount(row['metric'], metrics[row['metric']])}, "
        f"and should be {units.limit(row)}."
        for row in missed[:3]
    ] + [f"It misses {counted(len(missed) - 3, 'more target')}."] * (len(missed) > 3)


def worst_windows(result: Simulation, study: dict[str, Any]) -> Table:
    """Return the worst window of each metric, which is the lowest if the metric should be high.

    The best window is not shown, because a window without jobs has a perfect value.
    """
    units, by_metric, sides = Units(study), defaultdict[str, Table](list), defaultdict[str, set[str]](set)
    for name, value in (result.metrics or {}).items():
        if (parts := MetricName.parse(name)).window and value is not None:
            by_metric[parts.whole].append({"worst window": units.window(parts.window), "value": value})
    for name, side, _ in limits_of(study) if study and by_metric else ():
        if (parts := MetricName.parse(name)).window:
            sides[parts.whole].add(side)

    def should_be_high(metric: str) -> bool:
        return "min" in sides[metric] if len(sides[metric]) == 1 else MetricName.parse(metric).kind in LEVELS

    return [
        {"metric": metric} | (min if should_be_high(metric) else max)(rows, key=lambda row: row["value"])
        for metric, rows in sorted(by_metric.items())
    ]


class Briefing:
    def __init__(self, result: Result, study: dict[str, Any]) -> None:
        result, self.confidence = with_strongest_evidence(result, study)
        self.result, self._study, self._units = result, study, Units(study)
        verdict = Verdict(result, study, self.confidence)
        self.verdict, self.findings = verdict.sentence(), verdict.findings()
        is_confirmed = bool(result.confirmation and result.design)
        self.limit_verdicts = limit_verdicts(result.by_limit, result.notes, study, confirmed=is_confirmed)
        self.assumptions = verdict.assumptions()
        # A design that misses has nothing to spare, whatever the error of its log.
        notes = [n for n in result.notes if not (result.verdict == MISSES and isinstance(n, WithinFitError))]
        hidden = hidden_windows((result.confirmation or {}).get("constraints", []))
        self.notes: list[str] = [*map(Detail, verdict.test() + hidden + self.assumptions), *notes]

    def _targets(self) -> Table:
        """Return a row for each target. Of a target's windows, only the worst ones have rows."""
        result, units, metrics = self.result, self._units, self.result.metrics or {}
        fresh = {(row["metric"], row["side"]): row for row in result.by_limit}
        limits = {
            (row["metric"], row["side"]): row for row in [*worth_showing(result.by_limit), *result.by_target]
        }
        rows = [
            (
                key[0],
                units.limit(row),
                row_verdict(fresh[key]) if key in fresh else VERDICTS.get(self.limit_verdicts.get(key)),
            )
            for key, row in limits.items()
        ]
        if result.objective in metrics:
            rows.append((result.objective, result.sense, None))
        return [
            {
                "metric": units.metric(metric),
                "target": target,
                "on the sample": units.amount(metric, metrics.get(metric)),
                f"true value, at {100 * self.confidence:g}%": units.span(
                    metric, *result.intervals.get(metric, (None, None))
                ),
                "verdict": verdict,
            }
            for metric, target, verdict in rows
        ]

    def _costs(self) -> Table:
        rows = [row | {"cost": figure(row["cost"])} for row in self.result.by_decision if row["value"] != 0]
        total = {"decision": "total", "value": "", "cost": figure(self.result.cost)}
        return [*rows, total] if rows else []

    def _cheaper(self) -> Table:
        return [
            {
                "a unit less of": row["decision"],
                "saves": figure(row["saves"]),
                "metric": self._units.metric(row["metric"]),
                "would be": self._units.amount(row["metric"], row["value"]),
                "worse than the design by" if row["metric"] == self.result.objective else "misses by": (
                    self._units.amount(row["metric"], row["misses_by"], difference=True)
                ),
            }
            for row in self.result.one_less
            if row["metric"]
        ]

    def tables(self) -> dict[str, Table]:
        cheaper = self._cheaper()
        headings = dict.fromkeys(heading for row in cheaper for heading in row)
        rota = Rota(self.result, self._study)
        shifts = rota.shifts()
        return {
            "Target and result": self._targets(),
            **rota.tables(),
            "Cost by decision": [] if len(shifts) == len(self._costs()) - 1 else self._costs(),
            "With a unit less, on the sample": [headings | row for row in cheaper],
        }

    def further_findings(self) -> list[str]:
        """Return any targets that the findings lack, an early stop, and the closest cheaper design."""
        targets = (
            []
            if self.result.by_limit or self.result.confirmation or cannot_finish(self.result.notes)
            else self._targets()[: min(len(self.result.by_target), 4)]
        )
        found = [
            f"{row['metric']} is {row['on the sample']}; the target is {row['target']}." for row in targets
        ]
        if self.result.stopped and self.result.design and not self.result.details.get("every_design_tried"):
            found.append(f"The run stopped early ({self.result.stopped}).")
        return found + self._closest()

    def _closest(self) -> list[str]:
        result = self.result
        closest = result.closest_cheaper or next(iter(result.one_less), None)
        if (
            not closest
            or result.verdict == MISSES
            or result.objective != "cost"
            or not (closest["misses_by"] or 0) > 0
        ):
            return []
        if "design" in closest:
            which = f"has {values_in_words(closest['design'])}"
        else:
            which = f"has one unit less of {closest['decision']}"
        amount = self._units.amount(closest["metric"], closest["misses_by"], difference=True)
        return [
            f"The closest cheaper design {which}. It would save {cell(closest['saves'])}, "
            f"but on the sample it misses the target for {self._units.metric(closest['metric'])} "
            f"by {amount}."
        ]
