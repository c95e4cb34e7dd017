"""One study, solved for a series of targets or budgets."""

import math
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from deo_dist.errors import InputError
from deo_dist.inputs.section import Count, Real, Section
from deo_dist.methods.base import Method
from deo_dist.problem import Problem
from deo_dist.runs.records import Frontier
from deo_dist.runtime.budget import Allowance, Reason, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.solving.confidence.confirm import ConfirmedSeries
from deo_dist.solving.run import Progress
from deo_dist.solving.series import Series, Solved
from deo_dist.solving.session import Session
from deo_dist.solving.settings import Settings
from deo_dist.study.schema import Study


class Sweep(Section):
    targets: tuple[Real, ...] | None = None
    points: Count = 10
    constraint: Count = 1


def varies_budget(problem: Problem) -> bool:
    """Or else a constraint's limit."""
    return bool(problem.optimised) and (problem.budget < math.inf or not problem.limits)


def _side(problem: Problem, sweep: Sweep) -> tuple[str, str, float]:
    """The metric, `min`, `max` or `budget`, and the study's own value for that."""
    if problem.optimised and varies_budget(problem):
        return problem.optimised, "budget", problem.budget
    limit = problem.study.constraint[sweep.constraint - 1]
    name = problem.study.targets[sweep.constraint - 1]
    return (name, "min", limit.min or 0.0) if limit.max is None else (name, "max", limit.max)


def at_target(problem: Problem, sweep: Sweep, target: float) -> Problem:
    table = problem.study.table()
    changed = table["objective"] if varies_budget(problem) else table["constraint"][sweep.constraint - 1]
    changed[_side(problem, sweep)[1]] = target
    return Problem(Study(**table), problem.model)


def _reached(problem: Problem, sweep: Sweep, metrics: dict[str, float]) -> float:
    return (
        metrics[problem.optimised or ""]
        if varies_budget(problem)
        else problem.worst(sweep.constraint - 1, metrics)
    )


def _spread(problem: Problem, sweep: Sweep, evaluator: Evaluator) -> list[float]:
    """Targets around the study's own, within what designs can reach."""
    metric, _, own = _side(problem, sweep)
    if varies_budget(problem):
        least, most = problem.cost(problem.bottom), problem.cost(problem.top)
        values = np.linspace(least, min(2 * own - least, most) if own > least else most, sweep.points)
    elif (
        problem.rules or problem.optimised
    ):  # the extremes need not be the best and the worst, nor even be admitted
        values = own * np.linspace(0.5, 1.5, sweep.points)
        values = (
            values.clip(0, 1) if problem.study.constraint[sweep.constraint - 1].within is not None else values
        )
    else:
        # Cost climbs ever faster near the best value, so the points crowd towards it.
        extremes = (evaluator.result(design).metrics for design in (problem.bottom, problem.top))
        worst, best = (_reached(problem, sweep, metrics) for metrics in extremes)
        span = worst - best if math.isfinite(worst) else 4 * (own - best)
        share = (own - best) / span if span else 0.0
        low, high = (share / 2, min(2 * share, 1)) if 0 < share < 1 else (0.05, 1)
        values = best + span * np.geomspace(low, high, sweep.points)
    if not np.isfinite(values).all():
        raise InputError(f"{metric} is not finite at the largest design; give the targets with --targets")
    step = np.abs(np.diff(values)).min(initial=abs(values[0]) or np.inf)
    return [
        round(value, 1 - math.floor(math.log10(step))) if 0 < step < np.inf else value
        for value in values.tolist()
    ]


def _for_a_frontier(note: str) -> str:
    advice = "`deo solve --confidence"
    return note.replace(advice, "`deo frontier --confidence") if advice in note else note


def frontier_in(
    current: Session,
    problem: Problem,
    method: Method,
    settings: Settings,
    sweep: Sweep,
    progress: Callable[[Progress], None] | None,
    *,
    again: bool = False,
) -> Frontier:
    from deo_dist.runs.tables import write_table

    metric, side, _ = _side(problem, sweep)
    varied = {"budget": "budget", "min": f"{metric} >=", "max": f"{metric} <="}[side]
    points: list[dict[str, Any]] = []
    noted: dict[str, list[str]] = defaultdict(list)
    solved: Solved | None = None
    stopped, interrupted = None, current.interruption.is_requested
    with ThreadPoolExecutor(1) as beside:
        warming = beside.submit(method.warm_up, problem)
        with current.pool() as pool:
            series = (ConfirmedSeries if settings.confidence else Series)(
                current, pool, settings, method, progress
            )
            series.load(problem)
            warming.result()
            evaluator = Evaluator(problem, pool, Allowance(interrupted=interrupted))
            try:
                targets = sweep.targets or _spread(problem, sweep, evaluator)
                # From cheap to dear: every cut of an easier target still holds for a harder one.
                for target in sorted(set(targets), reverse=side == "max"):
                    title, allowance = f"{varied} {target:g}", settings.allowance(interrupted)
                    posed = at_target(problem, sweep, target)
                    solved = series.solve(posed, title, allowance, again=again, easier=solved)
                    result = solved.result
                    stopped = stopped or result.stopped
                    for note in result.notes:
                        noted[_for_a_frontier(note)].append(f"{target:g}")
                    points.append(
                        {
                            "target": target,
                            "status": result.status,
                            "cost": result.cost,
                            "value": result.value,
                            "reached": result.metrics and _reached(problem, sweep, result.metrics),
                            "bound": result.proven_side,
                            "simulations": result.simulations + result.reused,
                            "design": result.design,
                            "intervals": result.intervals,
                            "run_dir": result.run_dir,
                        }
                        | {
                            f"true_{name}": claim[name]
                            for claim in filter(None, [result.confirmation])
                            for name in ("bound", "gap")
                        }
                    )
            except Stop:
                stopped = Reason.INTERRUPTED
    found = Frontier(
        varied=varied,
        metric=metric,
        objective=problem.optimised or "cost",
        points=points,
        simulations=series.simulations + evaluator.simulations,
        reused=series.reused,
        seconds=series.seconds,
        notes=[
            note if len(at) == len(points) else f"At {varied} {', '.join(at)}: {note}"
            for note, at in noted.items()
        ],
        stopped=stopped,
    )
    if points:
        write_table(current.folder.path, "frontier", found.rows)
    return found
