"""The targets of a stored study, by the names that its result uses."""

from typing import Any

from deo_dist.study.metric_names import in_scenario
from deo_dist.study.scenarios import targets_by_scenario
from deo_dist.study.schema import Study


def _without_system(table: dict[str, Any]) -> Study:
    """Return the study without a simulator or an event model, whose files may not be available."""
    return Study(**{k: v for k, v in table.items() if k not in ("simulator", "events", "decisions")})


def _by_scenario(table: dict[str, Any]) -> dict[str, Study]:
    return targets_by_scenario(_without_system(table).with_levels())


def times_of_levels(table: dict[str, Any]) -> dict[str, float]:
    """Return the `within` of each level that is a target, by the level's name."""
    return {
        in_scenario(name, scenario): within
        for scenario, study in _by_scenario(table).items()
        for name, (_, within) in study.levels.items()
    }


def limits_of(table: dict[str, Any]) -> list[tuple[str, str, float | None]]:
    """Return each limit's metric, side and value, for each window and scenario. An objective comes last."""
    found: list[tuple[str, str, float | None]] = []
    studies = _by_scenario(table)
    for scenario, study in studies.items():
        for k, (limit, target) in enumerate(zip(study.constraint, study.targets, strict=False)):
            sides = [(side, value) for side in ("min", "max") if (value := getattr(limit, side)) is not None]
            names = [in_scenario(name, scenario) for name in study.windows(k) or [target] if name]
            found += [(name, *side) for name in names for side in sides]
    if objective := studies[""].objective:
        found.append((studies[""].targets[-1], "maximize" if objective.sense > 0 else "minimize", None))
    return found
