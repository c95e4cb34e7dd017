"""Times that are written as "20s" or "06:00", turned into numbers of the study's `time_unit`."""

import re
from collections.abc import Mapping
from typing import Any

from deo_dist.data.settings import SECONDS, SPELLINGS
from deo_dist.errors import InputError
from deo_dist.study.metric_names import TIMES, MetricName

_TABLES = ("line", "network", "sample", "constraint", "objective")
_KEYS = {
    *("arrivals", "service", "patience", "after_work", "setup", "uptime", "repair"),
    *("mean", "sd", "low", "mode", "high"),
    *("cycle", "period", "start", "length", "each", "within", "horizon", "warmup_time"),
}
_LIMITS = {"min", "max", "tolerance"}


def seconds_in(text: str) -> float | None:
    if clock := re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d))?", text.strip()):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)
    amount = re.fullmatch(r"(\d+(?:\.\d+)?) ?([a-z]+)", text.strip().lower())
    if amount and amount[2] in SPELLINGS:
        return float(amount[1]) * SECONDS[SPELLINGS[amount[2]]]
    return None


def with_numbers(study: dict[str, Any]) -> dict[str, Any]:
    unit = study.get("time_unit")

    def converted(value: Any, key: str, is_time: bool) -> Any:
        if isinstance(value, Mapping):
            if {"file", "column"} & value.keys():  # there `start` and `period` name columns
                return value
            metric = value.get("metric")
            limits = _LIMITS if isinstance(metric, str) and MetricName.parse(metric).kind in TIMES else set()
            # In a table of set-ups, the keys are classes.
            inside = is_time and "dist" not in value and "rates" not in value
            return {k: converted(v, str(k), inside or k in _KEYS | limits) for k, v in value.items()}
        if isinstance(value, list | tuple) and not is_time:
            return [converted(item, key, False) for item in value]
        if is_time and isinstance(value, str) and (seconds := seconds_in(value)) is not None:
            if not isinstance(unit, str) or unit not in SECONDS:
                raise InputError(f'{key} = "{value}" needs a unit to go by, such as time_unit = "minutes"')
            return seconds / SECONDS[unit]
        return value

    return {key: converted(value, key, False) if key in _TABLES else value for key, value in study.items()}
