"""The targets of a stored study, by the names that its result uses."""

from typing import Any

from deo_dist.study.schema import Study


def _without_system(table: dict[str, Any]) -> Study:
    """The names do not depend on a simulator or an event model, whose files need not be at hand."""
    return Study(**{k: v for k, v in table.items() if k not in ("simulator", "events", "decisions")})


def times_of_levels(table: dict[str, Any]) -> dict[str, float]:
    """Return the `within` of each level that is a target, by the level's name."""
    return {name: within for name, (_, within) in _without_system(table).with_levels().levels.items()}


def limits_of(table: dict[str, Any]) -> list[tuple[str, str, float | None]]:
    """Return each limit's metric, side and value, with one for each window. An objective comes last."""
    study = _without_system(table).with_levels()
    found: list[tuple[str, str, float | None]] = []
    for k, (constraint, target) in enumerate(zip(study.constraint, study.targets, strict=False)):
        sides = [(side, value) for side in ("min", "max") if (value := getattr(constraint, side)) is not None]
        found += [(name, *side) for name in study.windows(k) or [target] if name for side in sides]
    if study.objective:
        found.append((study.targets[-1], "maximize" if study.objective.sense > 0 else "minimize", None))
    return found
