"""Convert times such as "20s" or "06:00" to numbers in the study's `time_unit`."""

from collections.abc import Mapping
from typing import Any

from deo_dist.data.settings import SECONDS, seconds_in, weekday_in
from deo_dist.errors import InputError
from deo_dist.study.metric_names import MetricName

_TABLES = ("line", "network", "sample", "constraint", "objective")
_KEYS = {
    *("arrivals", "service", "patience", "after_work", "setup", "uptime", "repair"),
    *("mean", "sd", "low", "mode", "high"),
    *("cycle", "period", "start", "length", "each", "within", "horizon", "warmup_time"),
    *("after", "wait", "busyness_every"),
}
_LIMITS = {"min", "max", "tolerance"}
_ALTERNATIVES = {"start", "after"}  # under any other key, a list holds times to replay
_WEEK = 7 * SECONDS["days"]


def with_numbers(study: dict[str, Any]) -> dict[str, Any]:
    unit = study.get("time_unit")

    def converted(value: Any, key: str, is_time: bool) -> Any:
        if isinstance(value, Mapping):
            if {"file", "column"} & value.keys():  # in a data table, `start` and `period` name columns
                return value
            metric = value.get("metric")
            limits = _LIMITS if isinstance(metric, str) and MetricName.parse(metric).is_time else set()
            # In a table of set-ups, the keys are classes.
            inside = is_time and "dist" not in value and "rates" not in value
            return {k: converted(v, str(k), inside or k in _KEYS | limits) for k, v in value.items()}
        if isinstance(value, list | tuple) and (not is_time or key in _ALTERNATIVES):
            return [converted(item, key, is_time) for item in value]
        if is_time and isinstance(value, str) and (seconds := seconds_in(value)) is not None:
            if key == "after" and ":" in value:
                raise InputError(
                    f'after = "{value}" looks like a time of day; write the time that has passed, as in "4 h"'
                )
            if not isinstance(unit, str) or unit not in SECONDS:
                raise InputError(f'{key} = "{value}" needs a time unit; set one, as in time_unit = "minutes"')
            return seconds / SECONDS[unit]
        return value

    if isinstance(network := study.get("network"), Mapping) and _names_weekdays(network):
        if "cycle" not in network and not unit:
            raise InputError('shifts with weekdays need a time unit; set one, as in time_unit = "minutes"')
        study = study | {"network": {"cycle": f"{_WEEK:.0f} s"} | dict(network)}
    return {key: converted(value, key, False) if key in _TABLES else value for key, value in study.items()}


def _names_weekdays(value: Any, key: str = "") -> bool:
    """Return whether any shift has `days` or a start such as "mon 07:00", which implies a weekly cycle."""
    if isinstance(value, Mapping):
        is_weekly = key == "shift" and value.get("days") is not None
        return is_weekly or any(_names_weekdays(item, str(name)) for name, item in value.items())
    if isinstance(value, list | tuple):
        return key in ("station", "resource", "shift", "start") and any(
            _names_weekdays(v, key) for v in value
        )
    return key == "start" and weekday_in(value) is not None
