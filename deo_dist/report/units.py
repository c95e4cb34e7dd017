"""Writing a study's metrics and times with units, weekdays and clock times."""

import math
import re
from typing import Any

from deo_dist.data.settings import SECONDS, WEEKDAYS
from deo_dist.report.targets import times_of_levels
from deo_dist.report.wording import figure
from deo_dist.study.metric_names import LEVELS, LOSSES, MetricName, in_scenario

_PERCENTAGES = (*LEVELS, *LOSSES, "utilisation", "throughput_gain")
_DAY = 86_400


class Units:
    def __init__(self, study: dict[str, Any]) -> None:
        self._time = study.get("time_unit", "")
        self._built_in = "line" in study or "network" in study
        self._seconds = SECONDS.get(self._time, 0)
        days = study.get("network", {}).get("cycle", 0) * self._seconds / _DAY
        self.days = round(days) if abs(days - round(days)) < 1e-6 else 0
        """The days in the cycle, or 0 if it is not whole days. A week begins on Monday at 00:00."""
        self.hours = self._seconds / 3600
        """The hours in one unit of the study's time, or 0 if the unit is not known."""
        has_percentile = self._built_in and any("percent" in each for each in study.get("constraint", []))
        self._within = times_of_levels(study) if has_percentile else {}
        self.day_names = [WEEKDAYS[k].title() if self.days == 7 else f"day {k + 1}" for k in range(self.days)]

    def clock(self, moment: float, *, is_end: bool = False, of_day: bool = False) -> str:
        """Write a time in the cycle. With `of_day`, leave out which day it is."""
        if not self.days:
            return figure(float(moment))
        minutes = round(moment * self._seconds / 60)
        day, minute = divmod((minutes - is_end) % (1440 * self.days), 1440)
        hour, minute = divmod(minute + is_end, 60)
        return f"{self.day_names[day]} " * (self.days > 1 and not of_day) + f"{hour:02}:{minute:02}"

    def window(self, span: str) -> str:
        """Write a window as clock times. In minutes, `1020-1080` becomes 17:00-18:00."""
        if not self.days or span.count("-") != 1:
            return span
        start, end = map(float, span.split("-"))
        return f"{self.clock(start)}-{self.clock(end, is_end=True, of_day=True)}"

    def metric(self, name: str) -> str:
        parts = MetricName.parse(name)
        if not parts.window:
            return name
        return in_scenario(
            f"{parts._replace(scenario='').whole} in {self.window(parts.window)}", parts.scenario
        )

    def in_text(self, text: str) -> str:
        """Return the text with each metric's window, such as `@1020-1080`, written as clock times."""
        return re.sub(
            r"(?<=\w)@(\d+(?:\.\d+)?-\d+(?:\.\d+)?)", lambda found: f" in {self.window(found[1])}", text
        )

    def amount(self, metric: str, value: float | None, *, difference: bool = False, unit: bool = True) -> str:
        """Write a metric's value with its unit. A user's own metrics have no known unit."""
        kind = MetricName.parse(metric).kind if self._built_in else ""
        if value is None or not math.isfinite(value):
            return "-"
        if kind in _PERCENTAGES:
            return figure(100 * value, 3 if difference else 4) + (" percentage points" if difference else "%")
        number = figure(value, 3 if difference else 5)
        if not (unit and self._time):
            return number
        if kind and MetricName(kind).is_time:
            is_singular = number == "1" and self._time in SECONDS
            return f"{number} {self._time.removesuffix('s' * is_singular)}"
        return f"{number} per {self._time.removesuffix('s')}" if kind == "throughput" else number

    def span(self, metric: str, low: float | None, high: float | None) -> str:
        if low is None or high is None or not high - low < float("inf"):
            return "not known"
        return f"{self.amount(metric, low, unit=False)} to {self.amount(metric, high)}"

    def limit(self, row: dict[str, Any]) -> str:
        """Write a limit in words."""
        limit = f"at {'least' if row['side'] == 'min' else 'most'} {self.amount(row['metric'], row['limit'])}"
        return limit + self.within(row["metric"])

    def within(self, metric: str) -> str:
        """Return the words to add to a limit on a percentile, which is judged as a level within a time."""
        within = self._within.get(MetricName.parse(metric).whole)
        return "" if within is None else f" within {self.amount('mean_wait', within)}"
