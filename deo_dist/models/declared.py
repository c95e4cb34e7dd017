"""Models that are monotone only if the user says so."""

from dataclasses import replace

from deo_dist.errors import InputError
from deo_dist.models.base import Model
from deo_dist.models.decisions import Choice, Continuous, Decision, Stepped
from deo_dist.study.schema import Study
from deo_dist.study.simulator import Grid


def _decision(name: str, grid: Grid) -> Decision:
    if grid.choices:
        return _choice(name, grid, grid.choices)
    assert grid.max is not None and not isinstance(grid.cost, tuple) and not isinstance(grid.start, str)
    (low, high), ends = grid.box, (grid.min, grid.max) if grid.is_open else None
    decision: Decision
    if grid.real:
        decision = Continuous(name, float(low), float(high), grid.cost, ends=ends, owned=grid.owned)
    elif grid.step is None:
        decision = Decision(name, int(low), int(high), grid.cost, ends=ends, owned=grid.owned)
    else:
        decision = Stepped.of(name, low, high, grid.step, grid.cost, grid.owned)
    return decision if grid.start is None else replace(decision, start=decision.plain(grid.start))


def _choice(name: str, grid: Grid, choices: tuple[str, ...]) -> Choice:
    """Return a `Choice` sorted by price, so that the smallest design is the cheapest."""
    prices = grid.cost if isinstance(grid.cost, tuple) else (grid.cost,) * len(choices)
    price_of = dict(zip(choices, prices, strict=True))
    ordered = tuple(sorted(choices, key=price_of.__getitem__))
    start = ordered.index(grid.start) if isinstance(grid.start, str) else None
    return Choice(name, 0, len(choices) - 1, 0.0, ordered, tuple(sorted(prices)), start=start)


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
                    f"monotone = true cannot hold for {metric!r}, because the targets want it both high and "
                    "low"
                )

    def trend(self, metric: str) -> int:
        return self.declared.get(metric, 0)
