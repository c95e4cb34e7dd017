"""The opening of a solve's result, for a reader who must decide and did not write the study."""

from pathlib import Path
from typing import Any

from deo_dist.errors import DeoError
from deo_dist.models.notes import BadFit, FreshError, Overtime, PartOfCycle, StartUp, WithinFitError
from deo_dist.report.rota import Rota
from deo_dist.report.units import Units
from deo_dist.report.wording import cell, figure, headline, true_claim
from deo_dist.runs.result import Record, Result
from deo_dist.study.files import read_toml
from deo_dist.study.metric_names import MetricName

Table = list[dict[str, Any]]
_MOST_MISSES = 3  # named in the first lines
_MOST_VALUES = 20  # of a design in a sentence


def study_of(record: Record) -> dict[str, Any]:
    """Empty if its folder is gone."""
    try:
        return read_toml(Path(record.run_dir, "study.toml"))
    except DeoError:
        return {}


def written_metrics(study: dict[str, Any]) -> set[str]:
    """Return the metrics that the study's constraints and objective name, without any suffix."""
    goal = (objective := study.get("objective", {})).get("maximize") or objective.get("minimize", {})
    names = [limit.get("metric") for limit in study.get("constraint", [])]
    return {*filter(None, names), *([goal] if isinstance(goal, str) else goal)}


def _interval_meets(row: dict[str, Any]) -> bool:
    worst = row["mean_high" if row["side"] == "max" else "mean_low"]
    if worst is None:
        return False
    return bool(worst <= row["limit"] if row["side"] == "max" else worst >= row["limit"])


class Briefing:
    def __init__(self, result: Result, study: dict[str, Any]) -> None:
        self._result, self._study, self._units = result, study, Units(study)

    def opening(self) -> list[str]:
        """What holds for the true system, the worst target first; and then what is proven on the sample."""
        result = self._result
        doubts = [note for note in result.notes if isinstance(note, BadFit | PartOfCycle)]
        verdicts = [*self._true_system(), headline(result), *self._closest_miss(), *true_claim(result)]
        if "fit" in self._study and result.confirmation:
            verdicts.append("That is for the system as fitted, whose times are estimates.")
        if result.verdict != "misses":
            verdicts += [note for note in result.notes if isinstance(note, WithinFitError)]
        return (
            doubts
            + verdicts
            + [note for note in result.notes if isinstance(note, FreshError | StartUp | Overtime)]
        )

    def _closest_miss(self) -> list[str]:
        if not (closest := self._result.closest_miss):
            return []
        units, misses = self._units, list(closest["misses"].items())
        named = [
            f"{units.metric(m)} by {units.amount(m, by, difference=True)}" for m, by in misses[:_MOST_MISSES]
        ]
        more = f", and {len(misses) - len(named)} more" if len(misses) > len(named) else ""
        values = [f"{name} = {cell(value)}" for name, value in closest["design"].items()]
        which = ", ".join(values) if len(values) <= _MOST_VALUES else "see `closest_miss` in result.json"
        return [
            f"The closest design that was simulated ({which}) costs {figure(closest['cost'])}. "
            f"It misses {'; '.join(named)}{more}."
        ]

    def _true_system(self) -> list[str]:
        result, units = self._result, self._units
        if result.confirmation or not result.by_limit:
            return []
        alike = [row for row in result.by_limit if row["verdict"] == result.verdict]
        if not alike:
            return ["The design MISSES its target: on fresh replicates it deadlocks or overflows."]
        named = alike[: _MOST_MISSES if result.verdict == "misses" else 1]
        facts = "; ".join(
            f"{units.metric(row['metric'])} is "
            f"{units.span(row['metric'], row['mean_low'], row['mean_high'])}, for {units.limit(row)}"
            for row in named
        )
        said, others = {
            "meets": ("meets", "are met too"),
            "misses": ("MISSES", "are missed too"),
            "too close to call": ("may miss", "may be missed too"),
        }[result.verdict or ""]
        more = f" {len(alike) - len(named)} more {others}." * (len(alike) > len(named))
        evidence = f"at 95%, on {result.interval_replicates} fresh replicates"
        if result.verdict == "too close to call" and _interval_meets(named[0]):
            more += " So few may have missed a rare bad run; `deo validate` takes more."
        system = "the system as fitted" if "fit" in self._study else "the true system"
        return [f"In {system}, the design {said} its target: {facts} ({evidence}).{more}"]

    def _targets(self) -> Table:
        """Of a constraint's windows, those that are missed, and the worst on the sample and beyond it."""
        result, units, metrics = self._result, self._units, self._result.metrics or {}
        fresh = {(row["metric"], row["side"]): row for row in result.by_limit}
        shown, constraints = [], set()
        for row in result.by_limit:
            constraint = MetricName.parse(row["metric"]).whole, row["side"]
            if row["verdict"] == "misses" or constraint not in constraints:
                shown.append(row)
            constraints.add(constraint)
        limits = {(row["metric"], row["side"]): row for row in [*shown, *result.by_target]}
        confirmed = {"verdict": result.verdict if result.confirmation else None}
        rows = [
            (key[0], units.limit(row), fresh.get(key, confirmed)["verdict"]) for key, row in limits.items()
        ]
        if result.objective in metrics:
            rows.append((result.objective, result.sense, None))
        return [
            {
                "metric": units.metric(metric),
                "target": target,
                "on the sample": units.amount(metric, metrics.get(metric)),
                "true value, at 95%": units.span(metric, *result.intervals.get(metric, (None, None))),
                "verdict": {"misses": "MISSES", "too close to call": "may miss"}.get(verdict or "", verdict),
            }
            for metric, target, verdict in rows
        ]

    def _costs(self) -> Table:
        rows = [row | {"cost": figure(row["cost"])} for row in self._result.by_decision if row["value"] != 0]
        total = {"decision": "total", "value": "", "cost": figure(self._result.cost)}
        return [*rows, total] if rows else []

    def _cheaper(self) -> Table:
        return [
            {
                "a unit less of": row["decision"],
                "saves": figure(row["saves"]),
                "metric": self._units.metric(row["metric"]),
                "would be": self._units.amount(row["metric"], row["value"]),
                "worse than the design by" if row["metric"] == self._result.objective else "misses by": (
                    self._units.amount(row["metric"], row["misses_by"], difference=True)
                ),
            }
            for row in self._result.one_less
            if row["metric"]
        ]

    def tables(self) -> dict[str, Table]:
        cheaper = self._cheaper()
        headings = dict.fromkeys(heading for row in cheaper for heading in row)
        rota = Rota(self._result, self._study)
        shifts = rota.shifts()
        return {
            "Target and result": self._targets(),
            **rota.tables(),
            "Cost by decision": [] if len(shifts) == len(self._costs()) - 1 else self._costs(),
            "With a unit less, on the sample": [headings | row for row in cheaper],
        }

    def findings(self) -> list[str]:
        """The targets, unless the opening has given them; and the closest cheaper design."""
        targets = [] if self._result.by_limit else self._targets()[: min(len(self._result.by_target), 4)]
        found = [
            f"{row['metric']} is {row['on the sample']}; the target is {row['target']}." for row in targets
        ]
        return found + self._closest()

    def _closest(self) -> list[str]:
        result = self._result
        closest = result.closest_cheaper or next(iter(result.one_less), None)
        if not closest or result.objective != "cost" or not (closest["misses_by"] or 0) > 0:
            return []
        if "design" in closest:
            values = ", ".join(f"{name} = {cell(value)}" for name, value in closest["design"].items())
            which = f"Of all cheaper designs, the closest has {values}"
        else:
            which = f"Of the designs with one unit less, the closest has less of {closest['decision']}"
        amount = self._units.amount(closest["metric"], closest["misses_by"], difference=True)
        return [
            f"{which}. It would save {cell(closest['saves'])}, and on the sample it misses by {amount} "
            f"in {self._units.metric(closest['metric'])}."
        ]
