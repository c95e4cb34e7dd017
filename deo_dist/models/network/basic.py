"""The fields that are constant in a *basic* network, whose kernel is compiled without the rarer features.

A basic network may have classes, priorities, skills, shifts, limited queues, patience, caps, routing and
failures by work. Any other key, or a percentile, makes some field differ from its value here.
"""

import numpy as np

from deo_dist.models.network.state import BY_ARRIVAL, NEVER, NONE, VISIT_STATION
from deo_dist.numerics.arrays import Array
from deo_dist.numerics.references import Constants, referrer

_ZERO_AT_STATIONS = "first_use end_use first_unit end_unit first_balk end_balk pauses batched chooses scrap"
CONSTANTS: Constants = {
    "clock": dict.fromkeys(["choosing", "readied", "held_up", "move_rows", "server_rows", "samplers"], 0)
    | dict.fromkeys(["sampled", "contested", "resources", "holdable"], 0),
    "stations": dict.fromkeys([*_ZERO_AT_STATIONS.split(), "by_calendar"], 0)
    | {"after_work": NONE, "preempt": NEVER, "order": BY_ARRIVAL, "most": 1, "batch_wait": np.inf},
    "inlets": {"kit_list": 0, "kitted": 0, "quantity": 1},
    "sources": {"retry_share": 0},
    "steps": {"action": VISIT_STATION},
    "modes": {"repairer": NONE, "per_server": 0, "calendar": 0},
    "probes": {"keeps": 0},
    "jobs": dict.fromkeys(["parent", "carries", "server", "next_in_batch", "lag", "is_clock", "attempt"], 0),
}
"""Some of these fields can change during a run, but only through features that the other fields rule out."""

as_basic = referrer(CONSTANTS)
as_general = referrer({})


def is_basic(tables: dict[str, Array]) -> bool:
    """Return whether these tables, as they are before a run, have the constant values."""
    return all(
        (table[field] == value).all()
        for name, table in tables.items()
        for field, value in CONSTANTS[name].items()
    )
