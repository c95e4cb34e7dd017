"""Models that are monotone only if the user says so."""

from deo_dist.errors import InputError
from deo_dist.models.base import Model
from deo_dist.models.decisions import Decision, Stepped
from deo_dist.study.schema import Study
from deo_dist.study.simulator import Grid


def _decision(name: str, grid: Grid) -> Decision:
    if grid.step is None:
        return Decision(name, int(grid.min), int(grid.max), grid.cost)
    steps = int((grid.max - grid.min) / grid.step + 1e-9)
    return Stepped(name, 0, steps, float(f"{grid.cost * grid.step:.15g}"), grid.min, grid.step)


class DeclaredModel(Model):
    def __init__(self, study: Study, monotone: bool) -> None:
        self.decisions = tuple(_decision(name, grid) for name, grid in study.decisions.items())
        self.notes = []
        self.declared: dict[str, int] = {}
        senses = [(study.objective.metric, study.objective.sense)] if study.objective else []
        for limit in study.constraint:
            sides = ((-1, limit.max), (1, limit.min))
            senses += [(limit.metric, sense) for sense, value in sides if limit.metric and value is not None]
        for metric, sense in senses:
            if monotone and self.declared.setdefault(metric, sense) != sense:
                raise InputError(
                    f"monotone = true cannot hold for {metric!r}, which is wanted both high and low"
                )

    def trend(self, metric: str) -> int:
        return self.declared.get(metric, 0)
