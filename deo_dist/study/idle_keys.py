"""Notes on the keys of a study that have no effect, since their author may think that they have."""

import re
from collections.abc import Iterator

from deo_dist.study.events import Events
from deo_dist.study.line import Line
from deo_dist.study.schema import Study


def idle_keys(study: Study) -> list[str]:
    found = list(_in_sample(study))
    if study.line:
        found += _in_line(study.line)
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
