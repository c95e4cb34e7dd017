"""Linear constraints on the decisions, which need no simulation."""

from dataclasses import dataclass

import numpy as np

from deo_dist.errors import InputError, suggest
from deo_dist.models.decisions import Decision, Design, Graded
from deo_dist.numerics.arrays import Array, Floats
from deo_dist.numerics.milp import Program
from deo_dist.study.schema import Constraint

ROUNDING = 1e-9  # of a rule's largest weight


@dataclass(frozen=True)
class Rules:
    """weights @ design <= most, row by row. An equality is two rows."""

    weights: Floats
    most: Floats
    texts: list[str]

    def __bool__(self) -> bool:
        return bool(self.texts)

    def broken(self, design: Design) -> list[str]:
        return [self.texts[k] for k in np.flatnonzero(self.weights @ design > self.most)] if self else []

    def violations(self, designs: Array) -> Floats:
        """For each design, about how many units of decisions it is from keeping them all."""
        return np.asarray(np.maximum(designs @ self.weights.T - self.most, 0.0).sum(axis=-1))

    def add_to(self, program: Program, x: Array) -> None:
        for weights, most in zip(self.weights, self.most, strict=True):
            program.row(x, weights, high=most)

    def with_row(self, weights: Floats, most: float, text: str) -> "Rules":
        scale = np.abs(weights).max(initial=0.0) or 1.0
        rows = np.vstack([self.weights, weights / scale])
        return Rules(rows, np.append(self.most, most / scale + ROUNDING), [*self.texts, text])


def rules_of(constraints: tuple[Constraint, ...], decisions: tuple[Decision, ...]) -> Rules:
    rules, names = Rules(np.empty((0, len(decisions))), np.empty(0), []), [d.name for d in decisions]
    for k, constraint in enumerate(constraints, 1):
        if not (terms := constraint.sum):
            continue
        for name in terms:
            if name not in names:
                raise InputError(
                    f"constraint[{k}].sum: there is no decision {name!r}; {suggest(name, names)}"
                )
            if isinstance(decisions[names.index(name)], Graded):
                raise InputError(f"constraint[{k}].sum: {name} is a reduction, which cannot be in a sum")
        given = np.array([terms.get(name, 0.0) for name in names])
        origins, ones = (
            np.array([d.shown(at) if d.name in terms else 0 for d in decisions]) for at in (0, 1)
        )
        weights, constant = given * (ones - origins), given @ origins
        text = " + ".join(name if weight == 1 else f"{weight:g} {name}" for name, weight in terms.items())
        if constraint.max is not None:
            rules = rules.with_row(weights, constraint.max - constant, f"{text} <= {constraint.max:g}")
        if constraint.min is not None:
            rules = rules.with_row(-weights, constant - constraint.min, f"{text} >= {constraint.min:g}")
    return rules
