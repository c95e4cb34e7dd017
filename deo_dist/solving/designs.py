"""A design that the user gives, value by value."""

from collections.abc import Mapping, Sequence
from numbers import Real

from deo_dist.errors import InputError, suggest
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.study.line import Range
from deo_dist.study.schema import Study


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
