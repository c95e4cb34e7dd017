"""The opening of a solve's report, for a reader who must decide and did not write the study."""

from typing import Any

from deo_dist.report.wording import cell, figure
from deo_dist.runs.result import Result
from deo_dist.study.metric_names import LEVELS, LOSSES, TIMES, MetricName

Table = list[dict[str, Any]]
_PERCENTAGES = (*LEVELS, *LOSSES, "utilisation", "throughput_gain")


class Briefing:
    def __init__(self, result: Result, study: dict[str, Any]) -> None:
        self._result, self._time = result, study.get("time_unit") or "time units"
        self._built_in = "line" in study or "network" in study

    def _amount(self, metric: str, value: float | None, *, difference: bool = False) -> str:
        """With its unit. The units of a user's own metrics are not known."""
        kind = MetricName.parse(metric).kind if self._built_in else ""
        if value is None:
            return "-"
        if kind in _PERCENTAGES:
            return figure(100 * value, 4) + (" percentage points" if difference else "%")
        number = figure(value, 3 if difference else 5)
        if kind in TIMES:
            return f"{number} {self._time}"
        return f"{number} per {self._time.removesuffix('s')}" if kind == "throughput" else number

    def _true_range(self, metric: str) -> str:
        if (limits := self._result.intervals.get(metric)) is None:
            return "-"
        return " to ".join(self._amount(metric, limit) for limit in limits)

    def _windows(self, target: dict[str, Any]) -> list[str]:
        """The target's metric; and if that is a window, the one that is worst on fresh replicates too."""
        own, parsed = MetricName.parse(target["metric"]), map(MetricName.parse, self._result.intervals)
        true = {
            str(name): self._result.intervals[str(name)]
            for name in parsed
            if name.window and name.whole == own.whole
        }
        if not (own.window and true) or any(end is None for ends in true.values() for end in ends):
            return [target["metric"]]
        worst = (min if target["side"] == "min" else max)(true, key=lambda name: sum(true[name]))
        return list(dict.fromkeys([target["metric"], worst]))

    def _targets(self) -> Table:
        result, wanted = self._result, {"min": "at least", "max": "at most"}
        rows = [
            (
                metric,
                f"{wanted[row['side']]} {self._amount(metric, row['limit'])}",
                (result.metrics or {})[metric],
            )
            for row in result.by_target
            for metric in self._windows(row)
        ]
        if result.metrics and result.objective in result.metrics:
            rows.append((result.objective, result.sense, result.metrics[result.objective]))
        return [
            {
                "metric": metric,
                "target": target,
                "on the sample": self._amount(metric, value),
                "true value, at 95%": self._true_range(metric),
            }
            for metric, target, value in rows
        ]

    def _costs(self) -> Table:
        total = self._result.cost
        rows = [row | {"cost": figure(row["cost"])} for row in self._result.by_decision]
        return [*rows, {"decision": "total", "value": "", "cost": figure(total)}] if rows else []

    def _cheaper(self) -> Table:
        return [
            {
                "a unit less of": row["decision"],
                "saves": figure(row["saves"]),
                "metric": row["metric"],
                "would be": self._amount(row["metric"], row["value"]),
                "misses by": self._amount(row["metric"], row["misses_by"], difference=True),
            }
            for row in self._result.one_less
            if row["metric"]
        ]

    def tables(self) -> dict[str, Table]:
        return {
            "Target and result": self._targets(),
            "Cost by decision": self._costs(),
            "The next cheaper designs, on the sample": self._cheaper(),
        }

    def findings(self) -> list[str]:
        found = [
            f"{row['metric']} is {row['on the sample']}; the target is {row['target']}."
            for row in self._targets()[: min(len(self._result.by_target), 4)]
        ]
        closest = next(iter(self._result.one_less), None)
        if closest and (closest["misses_by"] or 0) > 0:
            amount = self._amount(closest["metric"], closest["misses_by"], difference=True)
            found.append(
                f"The closest cheaper design has a unit less of {closest['decision']}. It would save "
                f"{cell(closest['saves'])}, and miss by {amount} in {closest['metric']}."
            )
        return found
