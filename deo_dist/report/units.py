"""A study's metrics and times, as its reader would say them."""

from typing import Any

from deo_dist.data.settings import SECONDS
from deo_dist.report.wording import figure
from deo_dist.study.metric_names import LEVELS, LOSSES, TIMES, MetricName

_PERCENTAGES = (*LEVELS, *LOSSES, "utilisation", "throughput_gain")
_DAY = 86_400


class Units:
    def __init__(self, study: dict[str, Any]) -> None:
        self._time = study.get("time_unit", "")
        self._built_in = "line" in study or "network" in study
        self._seconds = SECONDS.get(self._time, 0)
        days = study.get("network", {}).get("cycle", 0) * self._seconds / _DAY
        self.days = round(days) if abs(days - round(days)) < 1e-6 else 0
        """In the cycle, if that is whole days. It is then taken to begin at midnight."""

    def clock(self, moment: float, *, is_end: bool = False) -> str:
        """A time in the cycle."""
        if not self.days:
            return figure(float(moment))
        minutes = round(moment * self._seconds / 60)
        day, minute = divmod((minutes - is_end) % (1440 * self.days), 1440)
        hour, minute = divmod(minute + is_end, 60)
        return f"day {day + 1} " * (self.days > 1) + f"{hour:02}:{minute:02}"

    def window(self, span: str) -> str:
        """`1020-1080` is 17:00-18:00."""
        if not self.days or span.count("-") != 1:
            return span
        start, end = map(float, span.split("-"))
        return f"{self.clock(start)}-{self.clock(end, is_end=True)[-5:]}"

    def metric(self, name: str) -> str:
        parts = MetricName.parse(name)
        return f"{parts.whole} in {self.window(parts.window)}" if parts.window else name

    def amount(self, metric: str, value: float | None, *, difference: bool = False, unit: bool = True) -> str:
        """The units of a user's own metrics are not known."""
        kind = MetricName.parse(metric).kind if self._built_in else ""
        if value is None:
            return "-"
        if kind in _PERCENTAGES:
            return figure(100 * value, 3 if difference else 4) + (" percentage points" if difference else "%")
        number = figure(value, 3 if difference else 5)
        if not (unit and self._time):
            return number
        if kind in TIMES:
            return f"{number} {self._time}"
        return f"{number} per {self._time.removesuffix('s')}" if kind == "throughput" else number

    def span(self, metric: str, low: float | None, high: float | None) -> str:
        if low is None or high is None or not high - low < float("inf"):
            return "not known"
        return f"{self.amount(metric, low, unit=False)} to {self.amount(metric, high)}"

    def limit(self, row: dict[str, Any]) -> str:
        return f"at {'least' if row['side'] == 'min' else 'most'} {self.amount(row['metric'], row['limit'])}"
