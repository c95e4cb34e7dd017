"""Linear constraints on the decisions, which need no simulation."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from deo_dist.errors import InputError, suggest
from deo_dist.models.decisions import Decision, Design, Graded, Listed
from deo_dist.numerics.arrays import Array, Floats
from deo_dist.numerics.milp import Program
from deo_dist.study.schema import Constraint

ROUNDING = 1e-9  # tolerance, relative to a rule's largest weight


@dataclass(frozen=True)
class Rules:
    """The constraints weights @ design <= most, one per row. An equality takes two rows."""

    weights: Floats
    most: Floats
    texts: list[str]

    def __bool__(self) -> bool:
        return bool(self.texts)

    def broken(self, design: Design) -> list[str]:
        return [self.texts[k] for k in np.flatnonzero(self.weights @ design > self.most)] if self else []

    def violations(self, designs: Array) -> Floats:
        """Return each design's total violation of the rules, in approximate units of a decision."""
        return np.asarray(np.maximum(designs @ self.weights.T - self.most, 0.0).sum(axis=-1))

    def add_to(self, program: Program, x: Array) -> None:
        for weights, most in zip(self.weights, self.most, strict=True):
            program.row(x, weights, high=most)

    def with_row(self, weights: Floats, most: float, text: str) -> "Rules":
        scale = np.abs(weights).max(initial=0.0) or 1.0
        rows = np.vstack([self.weights, weights / scale])
        return Rules(rows, np.append(self.most, most / scale + ROUNDING), [*self.texts, text])


def _matching(pattern: str, decisions: tuple[Decision, ...], place: str) -> list[str]:
    """Return the names of the decisions that match `pattern`: exactly, or else with `*` as a wildcard."""
    expression = re.compile(".*".join(map(re.escape, pattern.split("*"))), re.DOTALL)
    found = [d for d in decisions if d.name == pattern] or [
        d for d in decisions if expression.fullmatch(d.name)
    ]
    if not found:
        family = any(d.name.startswith(f"{pattern}_") for d in decisions)
        hint = (
            f'write "{pattern}*" for all its alternatives'
            if family
            else suggest(pattern, [d.name for d in decisions])
        )
        raise InputError(f"{place}: there is no decision {pattern!r}; {hint}")
    if listed := next((d for d in found if isinstance(d, Listed)), None):
        why = "a reduction, which" if isinstance(listed, Graded) else "a choice and not a number, so it"
        raise InputError(f"{place}: {listed.name} is {why} cannot be in a sum")
    return [decision.name for decision in found]


def rules_of(constraints: tuple[Constraint, ...], decisions: tuple[Decision, ...]) -> Rules:
    rules, names = Rules(np.empty((0, len(decisions))), np.empty(0), []), [d.name for d in decisions]
    for k, constraint in enumerate(constraints, 1):
        if not constraint.sum:
            continue
        terms: dict[str, float] = defaultdict(float)
        for pattern, weight in constraint.sum.items():
            for name in _matching(pattern, decisions, f"constraint[{k}].sum"):
                terms[name] += weight
        given = np.array([terms.get(name, 0.0) for name in names])
        origins, ones = (
            np.array([d.shown(at) if d.name in terms else 0 for d in decisions]) for at in (0, 1)
        )
        weights, constant = given * (ones - origins), given @ origins
        text = " + ".join(
            name if weight == 1 else f"{weight:g} {name}" for name, weight in constraint.sum.items()
        )
        if constraint.max is not None:
            rules = rules.with_row(weights, constraint.max - constant, f"{text} <= {constraint.max:g}")
        if constraint.min is not None:
            rules = rules.with_row(-weights, constant - constraint.min, f"{text} >= {constraint.min:g}")
    return rules
