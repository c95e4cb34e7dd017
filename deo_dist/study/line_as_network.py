"""Convert a `[line]` to a `[network]`, for keys and metrics that only the network simulator supports."""

from typing import Any

from deo_dist.study.line import Line
from deo_dist.study.metric_names import LOSSES, NUMBERS, MetricName
from deo_dist.study.parts import Range, Rates
from deo_dist.study.schema import Study

_NO_CAP = 2**24


def beyond_a_line(study: Study) -> str | None:
    """Return the first feature of the study that the line simulator does not support, if any."""
    assert study.line
    stages, metrics = study.line.stages, [MetricName.parse(target) for target in study.targets if target]
    wanted = {
        "a horizon": study.sample.horizon,
        "warmup_time": study.sample.warmup_time,
        "rates": isinstance(study.line.arrivals, Rates),
        "speed": any(stage.speed for stage in stages.values()),
        "scrap": any(stage.scrap for stage in stages.values()),
        "calendar": any(failure.calendar for stage in stages.values() for failure in stage.failure),
    }
    if reductions := [f.reduce for stage in stages.values() for f in stage.failure if f.reduce]:
        wanted["reduced repairs with several servers or a buffer to decide"] = any(
            stage.servers != 1 or isinstance(stage.buffer_after, Range) for stage in stages.values()
        )
        wanted["`reduce` in steps"] = any(reduce.step for reduce in reductions)
    wanted |= {str(name): name.place in stages or name.kind in (*NUMBERS, *LOSSES) for name in metrics}
    return next((what for what, is_used in wanted.items() if is_used), None)


def as_network(line: Line) -> dict[str, Any]:
    """Return the equivalent `[network]` table. Each stage's buffer becomes the queue of the next station."""
    stages, places = line.stages, None if line.arrivals is not None else 0
    stations = []
    for name, stage in stages.items():
        own = stage.model_dump(include={"service", "servers", "speed", "failure", "scrap"}, exclude_none=True)
        stations.append({"name": name, "queue": places} | own)
        places = stage.model_dump()["buffer_after"]
    source = {"name": "all jobs" if "jobs" in stages else "jobs", "route": list(stages)}
    entry = {"cap": _NO_CAP} if line.arrivals is None else {"arrivals": line.arrivals}
    return {"source": [source | entry], "station": stations}
