"""Notes on keys that have no effect in a study, although its author may expect them to."""

import re
from collections import defaultdict
from collections.abc import Iterator

from deo_dist.study.events import Events
from deo_dist.study.line import Line
from deo_dist.study.metric_names import MetricName
from deo_dist.study.network import JobSource, Network, Station
from deo_dist.study.parts import Range
from deo_dist.study.routes import Visit, every_step, is_simple, last_stations
from deo_dist.study.schema import Study
from deo_dist.study.times import Distribution
from deo_dist.words import counted


def idle_keys(study: Study, *, confirmed: bool = False) -> list[str]:
    found = list(_in_sample(study))
    for k, constraint in enumerate(study.constraint, 1):
        if constraint.tolerance and not confirmed:
            found.append(
                (f"constraint[{k}].tolerance", "it applies only to the bound that `--confidence` computes")
            )
    if (
        (goal := study.objective)
        and goal.weights
        and goal.percent
        and not any(map(study.is_percentile, goal.weights))
    ):
        found.append(("objective.percent", "the sum has no percentile"))
    if study.scenario and not any(constraint.metric for constraint in study.constraint):
        found.append(
            (
                "On a solve, [[scenario]]",
                "scenarios affect only constraints on metrics, and the study has none",
            )
        )
    if study.line:
        found += _in_line(study.line)
    if study.network:
        found += _in_network(study.network)
    if study.events:
        found += _in_events(study.events, list(study.decisions))
    return [f"{key} has no effect: {reason}." for key, reason in found] + _service_level(study)


def _service_level(study: Study) -> list[str]:
    """Return a note if a `service_level` limit is below every mean service, and so probably means a wait."""
    places = (
        [*study.line.stages.values()] if study.line else [*study.network.station] if study.network else []
    )
    steps = [
        step
        for source in (study.network.source if study.network else ())
        for step in every_step(source.route)
    ]
    times = [each.service for each in [*places, *steps] if isinstance(each.service, float | Distribution)]
    limits = [
        within for name, within in study.levels.values() if MetricName.parse(name).kind == "service_level"
    ]
    if limits and times and min(limits) < min(t if isinstance(t, float) else t.moment(1) for t in times):
        return [
            "service_level counts the service itself, and the mean service time is longer than `within`. "
            "For the share of calls that are answered in time, use wait_level."
        ]
    return []


def _in_sample(study: Study) -> Iterator[tuple[str, str]]:
    if study.simulator:
        for key in study.sample.model_dump(exclude_defaults=True, exclude={"seed", "replicates", "budget"}):
            yield f"sample.{key}", "a simulator of your own gets only a design and a seed"


def _in_line(line: Line) -> Iterator[tuple[str, str]]:
    last = line.stage[-1]
    if last.buffer_after is not None and last.count == 1:
        reason = "jobs leave the last stage at once, and the queue before the first has no limit"
        yield f"{next(reversed(line.stages))}.buffer_after", reason
    if line.blocking == "before" and all(stage.buffer_after is None for stage in line.stages.values()):
        yield "line.blocking", "no buffer has a limit"
    for name, stage in line.stages.items():
        for failure in stage.failure:
            if failure.per_server and stage.servers == 1:
                yield f"{name}.{failure.name}.per_server", "the stage has one server"


def _in_network(network: Network) -> Iterator[tuple[str, str]]:
    ways = {source.name: network.route_of(source) for source in network.source}
    stations, visitors = network.stations, defaultdict(list)
    for source in network.source:
        steps, reached = ways[source.name]
        for name in dict.fromkeys([*(step.station for step in steps), *reached]):
            visitors[name].append(source)
    for source in network.source:
        steps, reached = ways[source.name]
        yield from _in_source(
            source, steps, [stations[name] for name in (*reached, *(s.station for s in steps))]
        )
    for station in network.station:
        if station.name in visitors:
            yield from _in_station(station, visitors[station.name], ways)
        else:
            yield f"The station {station.name}", "no job ever visits it"
    working = [stations[name] for name in visitors]
    used = {name for s in working for name in (*s.uses, *(failure.repairer for failure in s.failure))}
    for resource in network.resource:
        if resource.name not in used | set(network.taken):
            yield f"The resource {resource.name}", "no station that gets jobs uses it"
    if network.taken or any(
        step.priority is not None for s in network.source for step in every_step(s.route)
    ):
        return
    if len({source.priority for source in network.source}) == 1:
        if network.source[0].priority:
            yield f"{network.source[0].name}.priority", "all classes have the same priority"
    elif (
        network.cap is None
        and not any(s.uses for s in working)
        and all(is_simple(s.route) for s in network.source)
    ):
        rivals = (_priorities(s, visitors[s.name]) for s in working if s.servers != "unlimited")
        if all(len(priorities) < 2 for priorities in rivals):
            yield "priority", "classes with different priorities never wait for the same servers"


def _priorities(station: Station, visitors: list[JobSource]) -> set[int]:
    """Return the priorities of the jobs at a station. A kit has the priority of its first class."""
    return {
        source.priority_at(step)
        for source in visitors
        if not station.builds_in(source.name)
        for step in (None, *(step for step in every_step(source.route) if station.name in step.stations))
    }


def _in_source(source: JobSource, steps: list[Visit], visited: list[Station]) -> Iterator[tuple[str, str]]:
    """Yield a source's idle keys with their reasons. `visited` must end with the station of the last step."""
    last = visited[-1]
    if is_simple(source.route) and len(steps) < len(source.route):
        yield (
            f"{source.name}.route after {last.name}",
            ("its jobs are assembled into other jobs at that station"),
        )
    if steps[-1].service is not None and last.builds_in(source.name):
        yield (
            f"The service of {source.name} at {last.name}",
            ("a kit takes the service time of its first class"),
        )
    if source.batch > 1 and source.arrivals is None:
        yield f"{source.name}.batch", "without arrivals, jobs are let in one at a time"
    can_wait = any(
        s.uses or s.assemble or s.batch or (s.servers != "unlimited" and s.queue != 0) for s in visited
    )
    if source.patience is not None and not can_wait and is_simple(source.route):
        yield f"{source.name}.patience", "its jobs never wait in a station's queue"


def _in_station(
    station: Station, visitors: list[JobSource], ways: dict[str, tuple[list[Visit], list[str]]]
) -> Iterator[tuple[str, str]]:
    name, served = station.name, [source for source in visitors if not station.builds_in(source.name)]
    by_rule = [source for source in served if name in ways[source.name][1]]
    listed = [step for source in served for step in ways[source.name][0] if step.station == name]
    if station.to and not (by_rule or any(name in last_stations(source.route) for source in served)):
        yield f"{name}.to", "every job at that station has further steps in its route"
    for listed_class in set(station.serves or ()) - {source.name for source in visitors}:
        yield f"{listed_class} in {name}.serves", "the route of that class never visits the station"
    if station.setup is not None and not isinstance(station.setup, dict) and len(visitors) < 2:
        yield f"{name}.setup", "only one class visits the station"
    if station.service is not None and not by_rule and all(step.service is not None for step in listed):
        yield f"{name}.service", "every step at that station has its own service time"
    if station.at_shift_end and not station.shift:
        yield f"{name}.at_shift_end", "the station has no shifts"
    if station.batch and station.batch.wait is not None and station.batch.least == 1:
        yield f"{name}.batch.wait", "its `least` is 1, so a batch never waits to fill"
    if station.servers == "unlimited":
        for key in ("queue", "balk", "preempt", "shrinkage"):
            if getattr(station, key) is not None:
                yield f"{name}.{key}", "its servers are unlimited"
        return
    if station.preempt and len(_priorities(station, visitors)) < 2:
        yield f"{name}.preempt", "all classes at that station have the same priority"
    places = station.queue.max if isinstance(station.queue, Range) else station.queue
    if station.balk and places is not None and places < len(station.balk) and not station.preempt:
        yield (
            f"{name}.balk" + (f" from value {places + 1} on" if places else ""),
            f"the queue has {counted(places, 'place')}",
        )
    for source in visitors if station.balk else ():
        if source.arrivals is None and source.route[0].station == name:
            reason = "in a closed loop, a job that balks would be replaced by the next one immediately"
            yield f"For newly admitted {source.name}, {name}.balk", reason


def _in_events(events: Events, decisions: list[str]) -> Iterator[tuple[str, str]]:
    texts = [*events.state.values()]
    for event in events.event:
        texts += [event.when, *event.change.values()]
        if event.immediate and event.parallel:
            yield f"{event.name}.parallel", "the event has no delay"
    used = set(re.findall(r"\w+", " ".join(map(str, texts))))
    for name in decisions:
        if name not in used:
            yield f"decisions.{name}", "no state, condition or change refers to it"
