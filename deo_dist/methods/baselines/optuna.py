"""Optuna's constrained samplers, as a general-purpose optimiser would be used.

A trial that breaks a constraint on a sum is moved to a nearby design that satisfies it.
"""

import importlib.util
import math
from typing import Any, ClassVar, Literal

from deo_dist.inputs.section import Count
from deo_dist.methods.base import Method, needs_no_reductions
from deo_dist.methods.region import Region
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Choice, Decision
from deo_dist.problem import Problem


class Optuna(Method):
    random: ClassVar[bool] = True

    sampler: Literal["tpe", "nsga2"] = "tpe"
    multivariate: bool = True
    """Whether TPE models the decisions jointly."""
    batch: Count = 1
    """The number of concurrent trials. More trials use more workers, but rely on older results."""
    trials: Count | None = None
    """The number of trials. By default the run's limit decides, or 500 if there is none."""
    patience: Count = 300
    """Trials in a row that bring no new design, before stopping."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if importlib.util.find_spec("optuna") is None:
            return "it needs the extra deo-dist[optuna]"
        return needs_no_reductions(problem)

    def warm_up(self, problem: Problem) -> None:
        importlib.import_module("optuna")

    def solve(self, search: Search) -> None:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        problem, seed = search.problem, int(search.rng.integers(2**31))
        study = optuna.create_study(
            sampler=optuna.samplers.TPESampler(seed=seed, multivariate=self.multivariate)
            if self.sampler == "tpe"
            else optuna.samplers.NSGAIISampler(seed=seed)
        )
        region = Region(problem, problem.rules)
        study.enqueue_trial(
            {d.name: value for d, value in zip(problem.decisions, problem.start, strict=True)}
        )
        left, idle = self.trials or (math.inf if search.allowance.limited else 500), 0
        while left > 0 and idle < self.patience:
            trials = [study.ask() for _ in range(int(min(self.batch, left)))]
            asked = [tuple(_suggested(trial, decision) for decision in problem.decisions) for trial in trials]
            designs = [region.nearest(design, search.rng) or () for design in asked]
            if not all(designs):
                return  # no design keeps the constraints on sums
            idle = idle + len(trials) if all(design in search.seen for design in designs) else 0
            left -= len(trials)
            for trial, outcome in zip(trials, search.evaluate(designs), strict=True):
                for number, limit in enumerate(problem.limits):
                    trial.set_constraint(str(number), limit.excess(outcome.metrics[limit.metric]))
                if problem.budget < math.inf:
                    trial.set_constraint("budget", problem.cost(outcome.design) - problem.budget)
                study.tell(trial, problem.score(outcome))


def _suggested(trial: Any, decision: Decision) -> float:
    if isinstance(decision, Choice):
        return int(trial.suggest_categorical(decision.name, range(len(decision.choices))))
    if decision.real:
        return float(trial.suggest_float(decision.name, decision.low, decision.high))
    return int(trial.suggest_int(decision.name, int(decision.low), int(decision.high)))
