"""Parse and build the names of line and network metrics."""

import re
from typing import NamedTuple

TIMES = ("mean_system_time", "mean_wait")
LEVELS = ("service_level", "wait_level")
"""The metrics that give the share of jobs whose time is at most `within`."""
PERCENTILES = {"system_time_percentile": "service_level", "wait_percentile": "wait_level"}
"""For each percentile metric, the level that measures the same time."""
LOSSES = ("lost_share", "abandoned_share", "scrapped_share")
NUMBERS = ("mean_present", "mean_waiting")
"""The metrics that are averages over time."""
RATES = ("throughput", "throughput_gain")
BASE = "base"
"""The name of the scenario that the study describes as it is written."""

_SCENARIO = " in scenario "
_WINDOW = re.compile(r"(.*)@([\d.e+]+-[\d.e+-]+)", re.DOTALL)
_WITHIN = re.compile(rf"(.*(?:{'|'.join((*LEVELS, *PERCENTILES))}))_([\d.e+-]+)", re.DOTALL)


def scenario_of(metric: str) -> str:
    return split_scenario(metric)[1] or BASE


def in_scenario(name: str, scenario: str) -> str:
    """Return the name of a metric or an input in a scenario. An empty `scenario` stands for the base."""
    return f"{name}{_SCENARIO}{scenario}" if scenario else name


def split_scenario(name: str) -> tuple[str, str]:
    """Split a name from `in_scenario` into the plain name and the scenario."""
    plain, _, scenario = name.partition(_SCENARIO)
    return plain, scenario


class MetricName(NamedTuple):
    """`desk.wait_level_0.5@60-120` has a place, a kind, `within` and a window, in that order."""

    kind: str
    place: str = ""
    """A station or a class. Empty for the whole system."""
    within: str = ""
    """A level's `within` or a percentile's `percent`. Empty unless the study uses several for one metric."""
    window: str = ""
    scenario: str = ""
    """Empty for the base scenario."""

    @classmethod
    def parse(cls, name: str) -> "MetricName":
        name, scenario = split_scenario(name)
        name, window = found.groups() if (found := _WINDOW.fullmatch(name)) else (name, "")
        name, within = found.groups() if (found := _WITHIN.fullmatch(name)) else (name, "")
        place, _, kind = name.rpartition(".")
        return cls(kind, place, within, window, scenario)

    def __str__(self) -> str:
        place, within, window = (
            self.place and f"{self.place}.",
            self.within and f"_{self.within}",
            self.window and f"@{self.window}",
        )
        return in_scenario(f"{place}{self.kind}{within}{window}", self.scenario)

    @property
    def whole(self) -> str:
        """The name without its window."""
        return str(self._replace(window=""))

    def in_window(self, start: float, end: float) -> str:
        return str(self._replace(window=f"{start:.8g}-{end:.8g}"))

    @property
    def is_share(self) -> bool:
        return self.kind in (*LEVELS, *LOSSES)

    @property
    def is_time(self) -> bool:
        """Whether the metric is measured in the study's unit of time."""
        return self.kind in (*TIMES, *PERCENTILES, "overtime")
