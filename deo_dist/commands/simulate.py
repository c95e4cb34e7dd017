"""`deo simulate`: evaluate one design."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from deo_dist.commands.run import shown
from deo_dist.commands.session import placement, read_study, session
from deo_dist.errors import InputError, suggest
from deo_dist.models.base import Design, merged
from deo_dist.problem import Problem
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Simulation
from deo_dist.runs.storage import write_file
from deo_dist.runtime.budget import Budget
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.study.files import AnyPath
from deo_dist.study.line import Range
from deo_dist.study.schema import Study


def simulate(
    study: Study | AnyPath,
    design: Mapping[str, float] | None = None,
    *,
    servers: Sequence[int] | None = None,
    buffers: Sequence[int] | None = None,
    simulator: Callable[..., Any] | None = None,
    event_log: AnyPath | None = None,
    workers: int | None = None,
    address: str | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
) -> Simulation:
    """Simulate one design. A decision that is given no value is at its minimum."""
    where = placement(workers, address)
    study, source = read_study(study, seed, simulator)
    values = given_values(study, design, servers, buffers)
    problem, chosen = pin(study, values)
    if event_log and not study.events:
        raise InputError("--event-log needs a study with [events]")
    named = problem.named(chosen)
    defaults = [name for name in named if name not in values]
    named |= {name: value for name, value in values.items() if name not in named}
    settings = {"design": named, "workers": workers}
    folder = RunFolder.create(out, "simulate", problem.study.table(), source, settings=settings)
    with session(folder, where, track) as current:
        with current.pool() as pool:
            pool.load(problem.model)
            evaluator = Evaluator(problem, pool, Budget(interrupted=current.interruption.is_requested))
            outcome = evaluator.result(chosen)
            description = merged(evaluator.describe(chosen))
        if event_log:
            _write_log(problem, chosen, Path(event_log))
        notes = [f"At their minimum, since no value was given: {', '.join(defaults)}."] if defaults else []
        return current.conclude(
            Simulation(
                cost=problem.cost(chosen),
                design=named,
                metrics=shown(outcome.metrics),
                feasible=problem.feasible(outcome) if problem.steered else None,
                by_stage=description.rows,
                simulations=1,
                seconds={"simulation": evaluator.seconds},
                notes=notes + problem.model.notes + description.notes,
            )
        )


def _write_log(problem: Problem, design: Design, path: Path) -> None:
    import polars as pl

    from deo_dist.models.events.model import EventModel

    assert isinstance(problem.model, EventModel)
    write_file(path, pl.DataFrame(problem.model.log(np.array(design, np.float64), 0)).write_csv())


def given_values(
    study: Study,
    design: Mapping[str, float] | None,
    servers: Sequence[int] | None,
    buffers: Sequence[int] | None,
) -> dict[str, float]:
    values = _by_position(study, "servers", servers) | _by_position(study, "buffer_after", buffers)
    for name, value in (design or {}).items():
        if not isinstance(value, Real) or isinstance(value, bool):
            raise InputError(f"{name} should be a number, got {value!r}")
        values[name] = int(value) if value % 1 == 0 else float(value)
    return values


def _by_position(study: Study, key: str, values: Sequence[int] | None) -> dict[str, float]:
    if values is None:
        return {}
    if study.line is None:
        raise InputError("--servers and --buffers are for lines; use --set")
    names = list(study.line.stages)[: None if key == "servers" else -1]
    if len(values) != len(names):
        what = "servers: one for each stage" if key == "servers" else "buffers: one between each two stages"
        raise InputError(f"{what} makes {len(names)} values, got {len(values)}")
    return {
        f"{name}.{key}": int(value) if value % 1 == 0 else value
        for name, value in zip(names, values, strict=True)
    }


def pin(study: Study, values: Mapping[str, float]) -> tuple[Problem, Design]:
    """The problem and design in which `values` hold, whether they set decisions or replace fixed numbers."""
    settable: dict[str, int] = {}
    table = study.table()
    stages = study.line.stages if study.line else {}
    changed = False
    for name, stage in stages.items():
        for key in ("servers", "buffer_after")[: 1 if name == next(reversed(stages)) else 2]:
            settable[f"{name}.{key}"] = least = 1 if key == "servers" else 0
            if (value := values.get(f"{name}.{key}")) is None:
                continue
            if not (value >= least and value % 1 == 0):
                raise InputError(f"{name}.{key} should be a whole number of at least {least}, got {value}")
            if not isinstance(getattr(stage, key), Range):
                stages[name], changed = stages[name].model_copy(update={key: int(value)}), True
    if changed:
        study = Study(**table | {"line": table["line"] | {"stage": list(stages.values())}})

    problem = Problem(study)
    decisions = {decision.name: decision for decision in problem.decisions}
    for name, value in values.items():
        if name not in settable and name not in decisions:
            raise InputError(f"there is no {name!r} to set; {suggest(name, [*settable, *decisions])}")
        if name not in settable and not decisions[name].allows(value):
            raise InputError(f"{name} = {value} is outside what the study allows")
    return problem, tuple(
        decision.plain(values.get(name, decision.low)) for name, decision in decisions.items()
    )
