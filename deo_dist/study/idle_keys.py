"""Notes on the keys of a study that have no effect, since their author may think that they have."""

import re
from collections.abc import Iterator

from deo_dist.study.events import Events
from deo_dist.study.line import Line
from deo_dist.study.network import Network
from deo_dist.study.schema import Study


def idle_keys(study: Study) -> list[str]:
    found = list(_in_sample(study))
    if study.line:
        found += _in_line(study.line)
    if study.network:
        found += _in_network(study.network)
    if study.events:
        found += _in_events(study.events, list(study.decisions))
    return [f"{key} has no effect: {reason}." for key, reason in found]


def _in_sample(study: Study) -> Iterator[tuple[str, str]]:
    if study.simulator:
        for key in study.sample.model_dump(exclude_defaults=True, exclude={"seed", "replicates"}):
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
    ways = [network.route_of(source) for source in network.source]
    reached = {name for _, names in ways for name in names}
    by_rule = reached | {steps[-1].station for steps, _ in ways}
    visited = reached | {step.station for steps, _ in ways for step in steps}
    for station in network.station:
        if station.name not in visited:
            yield f"The station {station.name}", "no job comes to it"
        elif station.to and station.name not in by_rule:
            yield f"{station.name}.to", "every job that comes there has more of its route to follow"
        if station.preempt and len({source.priority for source in network.source}) == 1:
            yield f"{station.name}.preempt", "all classes have the same priority"
        if station.queue is not None and station.servers == "unlimited":
            yield f"{station.name}.queue", "its servers are unlimited"
    used = {name for s in network.station for name in (*s.uses, *(failure.repairer for failure in s.failure))}
    for resource in network.resource:
        if resource.name not in used:
            yield f"The resource {resource.name}", "no station uses it"


def _in_events(events: Events, decisions: list[str]) -> Iterator[tuple[str, str]]:
    texts = [*events.state.values()]
    for event in events.event:
        texts += [event.when, *event.change.values()]
        if event.immediate and event.parallel:
            yield f"{event.name}.parallel", "the event has no delay"
    used = set(re.findall(r"\w+", " ".join(map(str, texts))))
    for name in decisions:
        if name not in used:
            yield f"decisions.{name}", "no state, condition or change names it"
