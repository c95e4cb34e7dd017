"""The sentences, tables and figure of a comparison of designs."""

import math
from collections.abc import Iterator
from typing import Any

from deo_dist.experiments.statistics import Row
from deo_dist.report.briefing import written_metrics
from deo_dist.report.figures import COLOURS, Chart, Content, panels, title
from deo_dist.report.targets import limits_of
from deo_dist.report.units import Units
from deo_dist.report.wording import figure
from deo_dist.runs.records import Comparison
from deo_dist.solving.comparison import WIDEST_DEMAND
from deo_dist.solving.trial import MEETS, MISSES, TOO_CLOSE
from deo_dist.study.metric_names import MetricName

_USUAL = ("mean_system_time", "mean_wait", "abandoned_share", "lost_share")
_MOST_METRICS = 6
_VERDICTS = {MEETS: "meets them", MISSES: "MISSES", TOO_CLOSE: "may miss"}


def _demand(factor: float | None) -> str | None:
    """Round the factor down, so that the design can take what is stated."""
    if not factor:
        return None if factor is None else "less does not help"
    percent = math.floor(100 * (factor - 1))
    return (
        f"{'at least ' * (factor >= WIDEST_DEMAND)}{percent}% more" if percent >= 0 else f"{-percent}% less"
    )


class SideBySide:
    def __init__(self, result: Comparison, study: dict[str, Any]) -> None:
        self._result, self._units = result, Units(study)
        self._limits = limits_of(study) if study else []
        self._rows = {(row["design"], row["metric"]): row for row in result.rows}
        metrics = list(dict.fromkeys(row["metric"] for row in result.rows))
        named = written_metrics(study) | {name for name, _, _ in self._limits}
        missed = {row["metric"] for row in result.rows if row["verdict"] == MISSES}
        whole = [name for name in metrics if not MetricName.parse(name).window]
        chosen = [name for name in whole if name in named] + [name for name in metrics if name in missed]
        usual = [name for name in whole if name in _USUAL]
        chosen += [name for name in usual if any(row["mean"] for row in result.rows if row["metric"] == name)]
        chosen += [] if usual else whole
        self._metrics = list(dict.fromkeys(chosen))[:_MOST_METRICS]

    def verdict(self) -> list[str]:
        result = self._result
        evidence = f"on {result.replicates:,} fresh replicates, at {100 * result.confidence:g}%"
        evidence = evidence if result.replicates > 1 else "nothing in the study is random"
        metric, side = next(((m, side) for m, side, limit in self._limits if limit is None), ("", ""))

        def score(row: Row) -> float:
            value = self._row(row, metric).get("mean", row["cost"])
            return math.inf if value is None else float(-value if side == "maximize" else value)

        good = min(
            (row for row in result.designs if row["verdict"] in (MEETS, None)), key=score, default=None
        )
        found = [f"No design is shown to meet the targets ({evidence})."]
        if good:
            name, cost = good["design"], figure(good["cost"])
            which = "The cheapest design that meets the targets"
            if self._row(good, metric):
                which = f"Of the designs that keep the limits, the one with the best mean of {metric}"
            found = [f"{which} is {name}, at a cost of {cost} ({evidence})."]
        close = [
            row["design"]
            for row in result.designs
            if row["verdict"] == TOO_CLOSE and not (good and score(row) >= score(good))
        ]
        return found + [f"More replicates are needed to judge {', '.join(close)}."] * bool(close)

    def tables(self) -> dict[str, list[Row]]:
        designs, units = self._result.designs, self._units
        overview = [
            {"design": row["design"], "cost": figure(row["cost"]), "targets": _VERDICTS.get(row["verdict"])}
            | {"demand that it can take": _demand(row["most_demand"])}
            | {
                "simulated " * (metric in ("design", "cost", "targets")) + units.metric(metric): units.amount(
                    metric, self._row(row, metric).get("mean")
                )
                for metric in self._metrics[:3]
            }
            for row in designs
        ]
        differences = [
            {"design": design["design"], "metric": units.metric(metric)} | self._difference(row)
            for design in designs[1:]
            for metric in self._metrics
            if (row := self._row(design, metric))
        ]
        means = [
            {"design": design["design"], "metric": units.metric(metric)}
            | {"true value": units.span(metric, row["low"], row["high"]), "verdict": row["verdict"]}
            for design in designs
            for metric in self._metrics
            if (row := self._row(design, metric))
        ]
        values = [
            {"decision": name} | {f"in {row['design']}": row["values"].get(name) for row in designs}
            for name in dict.fromkeys(name for row in designs for name in row["values"])
            if any(row["values"].get(name) for row in designs)
        ]
        return {
            "Designs": overview,
            "Targets": [row for design in designs for row in self._targets(design)],
            f"Differences from {designs[0]['design']}": differences,
            "Intervals": means,
            "Decisions": values,
        }

    def _targets(self, design: Row) -> Iterator[Row]:
        worst: dict[tuple[str, str], tuple[tuple[int, float], Row]] = {}
        for metric, side, limit in self._limits:
            if limit is not None and (row := self._row(design, metric)):
                excess = math.inf if row["mean"] is None else (row["mean"] - limit) * (-1) ** (side == "min")
                rank = {MISSES: 2, TOO_CLOSE: 1}.get(row["verdict"], 0), excess
                key = MetricName.parse(metric).whole, side
                if key not in worst or rank > worst[key][0]:
                    worst[key] = rank, row | {"side": side, "limit": limit}
        for _, row in worst.values():
            yield {
                "design": design["design"],
                "metric": self._units.metric(row["metric"]),
                "target": self._units.limit(row),
                "true value": self._units.span(row["metric"], row["low"], row["high"]),
                "verdict": row["verdict"],
            }

    def _row(self, design: Row, metric: str) -> Row:
        return self._rows.get((design["design"], metric), {})

    def _difference(self, row: Row) -> Row:
        metric, low, high = row["metric"], row["difference_low"], row["difference_high"]
        found = {"difference": self._units.amount(metric, row["difference"], difference=True)}
        if low is None:
            return found | {"interval": "not known", "so it is": None}
        ends = self._units.amount(metric, low, difference=True, unit=False).removesuffix(" percentage points")
        return found | {
            "interval": f"{ends} to {self._units.amount(metric, high, difference=True)}",
            "so it is": "higher" if low > 0 else "lower" if high < 0 else "not clearly different",
        }

    def _charts(self) -> Iterator[Chart]:
        first, *others = self._result.designs
        if not (others and self._metrics):
            return
        drawn, sides = panels(len(self._metrics), 1.2 + 0.3 * len(others))
        for axes, metric in zip(sides, self._metrics, strict=True):
            for k, row in enumerate(self._row(design, metric) for design in others):
                if row.get("difference_low") is not None:
                    axes.plot([row["difference_low"], row["difference_high"]], [k, k], color=COLOURS[0])
                    axes.plot(row["difference"], k, "o", color=COLOURS[0], markersize=3)
            axes.axvline(0, color=COLOURS[-1], linewidth=0.8)
            axes.set_yticks(range(len(others)), [design["design"][:24] for design in others])
            axes.set_ylim(len(others) - 0.5, -0.5)
            axes.locator_params("x", nbins=4)
            title(axes, self._units.metric(metric))
        caption = (
            f"The differences from {first['design']}, with {100 * self._result.confidence:g}% intervals."
        )
        yield Chart("differences", caption, drawn)

    def content(self) -> Content:
        verdict, *findings = self.verdict()
        return Content(verdict, self.tables(), self._charts(), findings, tables_first=3)
