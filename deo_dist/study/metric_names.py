"""The name of a line's or a network's metric, in its parts."""

import re
from typing import NamedTuple

TIMES = ("mean_system_time", "mean_wait")
LEVELS = ("service_level", "wait_level")
"""The shares of jobs `within` a time."""
PERCENTILES = {"system_time_percentile": "service_level", "wait_percentile": "wait_level"}
"""For each, the level of the same time."""
LOSSES = ("lost_share", "abandoned_share", "scrapped_share")
NUMBERS = ("mean_present", "mean_waiting")
"""Averages over time."""
RATES = ("throughput", "throughput_gain")

_WINDOW = re.compile(r"(.*)@([\d.e+]+-[\d.e+-]+)", re.DOTALL)
_WITHIN = re.compile(rf"(.*(?:{'|'.join((*LEVELS, *PERCENTILES))}))_([\d.e+-]+)", re.DOTALL)


class MetricName(NamedTuple):
    """`desk.wait_level_0.5@60-120` has a place, a kind, `within` and a window, in that order."""

    kind: str
    place: str = ""
    """A station or a class. Empty for the whole system."""
    within: str = ""
    """Or a percentile's `percent`. It is there only where a study uses one metric with several."""
    window: str = ""

    @classmethod
    def parse(cls, name: str) -> "MetricName":
        name, window = found.groups() if (found := _WINDOW.fullmatch(name)) else (name, "")
        name, within = found.groups() if (found := _WITHIN.fullmatch(name)) else (name, "")
        place, _, kind = name.rpartition(".")
        return cls(kind, place, within, window)

    def __str__(self) -> str:
        place, within, window = (
            self.place and f"{self.place}.",
            self.within and f"_{self.within}",
            self.window and f"@{self.window}",
        )
        return f"{place}{self.kind}{within}{window}"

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
        """Whether its values are in the study's unit of time."""
        return self.kind in (*TIMES, *PERCENTILES, "overtime")
