"""Models that are monotone only if the user says so."""

from deo_dist.errors import InputError
from deo_dist.models.base import Model
from deo_dist.models.decisions import Decision
from deo_dist.study.schema import Study


class DeclaredModel(Model):
    def __init__(self, study: Study, monotone: bool) -> None:
        self.decisions = tuple(Decision(name, r.min, r.max, r.cost) for name, r in study.decisions.items())
        self.notes = []
        self.declared: dict[str, int] = {}
        senses = [
            (c.metric, s) for c in study.constraint for s, v in ((-1, c.max), (1, c.min)) if v is not None
        ]
        for metric, sense in senses + ([(study.objective.maximize, 1)] if study.objective else []):
            if monotone and self.declared.setdefault(metric, sense) != sense:
                raise InputError(
                    f"monotone = true cannot hold for {metric!r}, which is wanted both high and low"
                )

    def trend(self, metric: str) -> int:
        return self.declared.get(metric, 0)
