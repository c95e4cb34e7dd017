"""The sentences, tables and figure of a comparison of designs."""

import math
import statistics
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from matplotlib.axes import Axes

from deo_dist.experiments.statistics import Row
from deo_dist.report.briefing import written_metrics
from deo_dist.report.figures import COLOURS, Chart, Content, panels, title
from deo_dist.report.targets import limits_of
from deo_dist.report.units import Units
from deo_dist.report.validations import possible_excess, row_verdict
from deo_dist.report.wording import VERDICTS, figure
from deo_dist.runs.records import Comparison
from deo_dist.solving.comparison import WIDEST_DEMAND
from deo_dist.solving.trial import MEETS, MISSES, TOO_CLOSE, severity, worst_first
from deo_dist.study.metric_names import BASE, MetricName, split_scenario
from deo_dist.words import in_words

_USUAL = ("mean_system_time", "mean_wait", "abandoned_share", "lost_share")
_MOST_METRICS = 6
_LONG_LABEL = 20  # characters
_FAR_OUT = 30  # times the median difference, beyond which a linear axis would hide the others


def _demand(factor: float | None) -> str | None:
    """Round the factor down, so that the design can take what is stated."""
    if not factor:
        return None if factor is None else f"misses even with {1 - 1 / WIDEST_DEMAND:.0%} less"
    percent = math.floor(100 * (factor - 1))
    return (
        f"{'at least ' * (factor >= WIDEST_DEMAND)}{percent}% more" if percent >= 0 else f"{-percent}% less"
    )


class SideBySide:
    def __init__(self, result: Comparison, study: dict[str, Any]) -> None:
        self._result, self._units = result, Units(study)
        self._limits = limits_of(study) if study else []
        self._rows = {(row["design"], row["scenario"], row["metric"]): row for row in result.rows}
        self._scenarios = list(dict.fromkeys(row["scenario"] for row in result.rows))
        metrics = list(dict.fromkeys(row["metric"] for row in result.rows))
        named = written_metrics(study) | {split_scenario(name)[0] for name, _, _ in self._limits}
        judged = [
            row
            for design, scenario, _ in self._cases(result.designs)
            for row in self._worst(design, scenario)
        ]
        missed = [row["metric"] for row in worst_first(judged) if row["verdict"] == MISSES]
        whole = [name for name in metrics if not MetricName.parse(name).window]
        chosen = [name for name in whole if name in named] + missed
        usual = [name for name in whole if name in _USUAL]
        if len(study.get("line", {}).get("stage", ())) > 1:  # there, mean_wait is only the first stage's wait
            usual = [name for name in usual if name != "mean_wait"]
        chosen += [name for name in usual if any(row["mean"] for row in result.rows if row["metric"] == name)]
        chosen += [] if usual else whole
        self._metrics = list(dict.fromkeys(chosen))[:_MOST_METRICS]

    @property
    def _has_scenarios(self) -> bool:
        return len(self._scenarios) > 1

    def _cases(self, designs: list[Row]) -> list[tuple[Row, str, Row]]:
        """Return each design in each scenario, with the cells that name the pair in a table."""
        return [
            (
                design,
                scenario,
                {"design": design["design"]} | ({"scenario": scenario} if self._has_scenarios else {}),
            )
            for design in designs
            for scenario in self._scenarios
        ]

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
        targets = "the targets in every scenario" if self._has_scenarios else "the targets"
        close = [
            row["design"]
            for row in result.designs
            if row["verdict"] == TOO_CLOSE and not (good and score(row) >= score(good))
        ]
        found = [f"No design is shown to meet {targets} ({evidence})."]
        if good:
            name, cost = good["design"], figure(good["cost"])
            which = f"The cheapest design that {'is shown to meet' if close else 'meets'} {targets}"
            if self._row(good, metric):
                which = f"Of the designs that keep the limits, the one with the best mean of {metric}"
            found = [f"{which} is {name}, at a cost of {cost} ({evidence})."]
        gain = "better" if good and self._row(good, metric) else "cheaper"
        why = f", which would be {gain}" * bool(good)
        return found + [f"More replicates are needed to judge {in_words(close)}{why}."] * bool(close)

    def tables(self) -> dict[str, list[Row]]:
        designs, units = self._result.designs, self._units
        overview = [
            {"design": row["design"], "cost": figure(row["cost"])}
            | (
                {f"targets in {name}": VERDICTS.get(verdict) for name, verdict in row["by_scenario"].items()}
                if self._has_scenarios
                else {"targets": VERDICTS.get(row["verdict"])}
            )
            | {"demand that it can handle" + " in base" * self._has_scenarios: _demand(row["most_demand"])}
            | {
                "simulated " * (metric in ("design", "cost", "targets")) + units.metric(metric): units.amount(
                    metric, self._row(row, metric).get("mean")
                )
                for metric in self._metrics[: 0 if self._has_scenarios else 3]
            }
            for row in designs
        ]
        differences = [
            cells | {"metric": units.metric(metric)} | self._difference(row)
            for metric in self._metrics
            for design, scenario, cells in self._cases(designs[1:])
            if (row := self._row(design, metric, scenario)).get("difference") is not None
        ]
        means = [
            cells
            | {"metric": units.metric(metric)}
            | {
                "true value": units.span(metric, row["low"], row["high"]),
                "verdict": VERDICTS.get(row["verdict"]),
            }
            for metric in self._metrics
            for design, scenario, cells in self._cases(designs)
            if (row := self._row(design, metric, scenario))
        ]
        values = [
            {"decision": name} | {f"in {row['design']}": row["values"].get(name) for row in designs}
            for name in dict.fromkeys(name for row in designs for name in row["values"])
            if any(row["values"].get(name) for row in designs)
        ]
        targets = [
            cells | row for d, scenario, cells in self._cases(designs) for row in self._targets(d, scenario)
        ]
        judged = {(row["design"], row.get("scenario"), row["metric"]) for row in targets}
        others = [row for row in means if (row["design"], row.get("scenario"), row["metric"]) not in judged]
        return {
            "Designs": overview,
            "Targets": targets,
            f"Differences from {designs[0]['design']}": differences,
            "Other intervals": others,
            "Decisions": values,
        }

    def _worst(self, design: Row, scenario: str) -> list[Row]:
        """Return the design's worst limit on each metric in a scenario, over both sides and all windows."""
        sides: dict[str, list[Row]] = defaultdict(list)
        for name, side, limit in self._limits:
            metric, own = split_scenario(name)
            row = self._row(design, metric, scenario)
            if limit is not None and (own or BASE) == scenario and row.get("verdict"):
                sides[metric].append(row | {"side": side, "limit": limit, "name": name})
        # A metric has one verdict for all its limits. It belongs to the limit that is most at risk.
        windows = defaultdict(list)
        for metric, rows in sides.items():
            windows[MetricName.parse(metric).whole].append(
                max(rows, key=lambda row: possible_excess(row, row["low"], row["high"]))
            )
        return [min(rows, key=severity) for rows in windows.values()]

    def _targets(self, design: Row, scenario: str) -> Iterator[Row]:
        for row in self._worst(design, scenario):
            yield {
                "metric": self._units.metric(row["metric"]),
                "target": self._units.limit(row | {"metric": row["name"]}),
                "true value": self._units.span(row["metric"], row["low"], row["high"]),
                "verdict": row_verdict(row | {"mean_low": row["low"], "mean_high": row["high"]}),
            }

    def _row(self, design: Row, metric: str, scenario: str = BASE) -> Row:
        return self._rows.get((design["design"], scenario, metric), {})

    def _difference(self, row: Row) -> Row:
        metric, low, high = row["metric"], row["difference_low"], row["difference_high"]
        found = {"difference": self._units.amount(metric, row["difference"], difference=True)}
        if low is None:
            return found | {"interval": "not known", "direction": None}
        if low == high == 0:
            return found | {"interval": None, "direction": "the same in every replicate"}
        ends = self._units.amount(metric, low, difference=True, unit=False).removesuffix(" percentage points")
        return found | {
            "interval": f"{ends} to {self._units.amount(metric, high, difference=True)}",
            "direction": "higher" if low > 0 else "lower" if high < 0 else "not clearly different",
        }

    def _charts(self) -> Iterator[Chart]:
        first, *others = self._result.designs
        if not (self._metrics and any(row["difference_low"] is not None for row in self._result.rows)):
            return
        cases, percent = self._cases(others), 100 * self._result.confidence
        labels = ["\n".join(textwrap.wrap(", ".join(cells.values()), 48)) for _, _, cells in cases]
        # Long names leave room for only one panel in a figure.
        is_crowded = max(map(len, labels)) > _LONG_LABEL
        for number, metrics in enumerate([[m] for m in self._metrics] if is_crowded else [self._metrics], 1):
            drawn, sides = panels(len(metrics), 1.2 + 0.3 * len(cases))
            drawn.set_figwidth(7.5 if is_crowded else drawn.get_figwidth())
            for axes, metric in zip(sides, metrics, strict=True):
                self._draw(axes, metric, others)
                axes.set_yticks(range(len(cases)), labels)
                axes.set_ylim(len(cases) - 0.5, -0.5)
            caption = f"The differences from {first['design']}, with {percent:g}% intervals."
            yield Chart("differences" + f"-{number}" * (number > 1), caption, drawn)

    def _draw(self, axes: Axes, metric: str, designs: list[Row]) -> None:
        sizes = []
        for k, (design, scenario, _) in enumerate(self._cases(designs)):
            row, colour = self._row(design, metric, scenario), COLOURS[designs.index(design) % len(COLOURS)]
            if row.get("difference_low") is not None:
                axes.plot([row["difference_low"], row["difference_high"]], [k, k], color=colour)
                axes.plot(row["difference"], k, "o", color=colour, markersize=3)
                sizes += [abs(row["difference"])] * bool(row["difference"])
        axes.axvline(0, color=COLOURS[-1], linewidth=0.8)
        title(axes, self._units.metric(metric))
        if sizes and max(sizes) > _FAR_OUT * (typical := statistics.median(sizes)):
            linear = 10 ** math.floor(math.log10(typical))
            axes.set_xscale("symlog", linthresh=linear)
            axes.xaxis.set_major_formatter("{x:g}")
            axes.set_xlabel(f"logarithmic beyond {linear:g}")
        else:
            axes.locator_params("x", nbins=4)

    def content(self) -> Content:
        verdict, *findings = self.verdict()
        return Content(verdict, self.tables(), self._charts(), findings, tables_first=3)
