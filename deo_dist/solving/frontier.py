"""One study, solved for a series of targets or budgets."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from deo_dist.errors import InputError
from deo_dist.inputs.section import Count, Real, Section
from deo_dist.inputs.tables import leaves
from deo_dist.methods.shifts.schedule import suits_schedule
from deo_dist.problem import Problem
from deo_dist.proof.certificate import Certificate
from deo_dist.runs.records import Frontier
from deo_dist.runs.result import Result
from deo_dist.runs.storage import read_json
from deo_dist.runtime.budget import Amount, Reason, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.solving.children import Solved, allow, is_complete
from deo_dist.solving.execute import context_of, solve_child
from deo_dist.solving.history import Watch
from deo_dist.solving.run import Hints
from deo_dist.solving.session import Session
from deo_dist.solving.spec import RunSpec
from deo_dist.study.schema import Study


class Sweep(Section):
    targets: tuple[Real, ...] | None = None
    points: Count = 10
    constraint: Count = 1
    keeps_budget: bool = False
    """Whether the constraint varies even in a study with a budget."""


def varies_budget(problem: Problem, sweep: Sweep) -> bool:
    """Whether the targets are budgets. Otherwise they are limits of a constraint."""
    return (
        bool(problem.optimised)
        and not sweep.keeps_budget
        and (problem.budget < math.inf or not problem.limits)
    )


def _side(problem: Problem, sweep: Sweep) -> tuple[str, str, float]:
    """Return the metric, the key that varies (`min`, `max` or `budget`), and its value in the study."""
    if problem.optimised and varies_budget(problem, sweep):
        return problem.optimised, "budget", problem.budget
    limit = problem.study.constraint[sweep.constraint - 1]
    name = problem.study.targets[sweep.constraint - 1]
    return (name, "min", limit.min or 0.0) if limit.max is None else (name, "max", limit.max)


def at_target(problem: Problem, sweep: Sweep, target: float) -> Problem:
    table = problem.study.table()
    changed = (
        table["objective"] if varies_budget(problem, sweep) else table["constraint"][sweep.constraint - 1]
    )
    changed[_side(problem, sweep)[1]] = target
    return Problem(Study(**table), problem.model)


def _reached(problem: Problem, sweep: Sweep, metrics: dict[str, float]) -> float:
    return (
        metrics[problem.optimised or ""]
        if varies_budget(problem, sweep)
        else problem.worst(sweep.constraint - 1, metrics)
    )


def _spread(problem: Problem, sweep: Sweep, evaluator: Evaluator) -> list[float]:
    """Return targets around the study's own, within the range that designs can reach."""
    metric, _, own = _side(problem, sweep)
    if varies_budget(problem, sweep):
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
    return type(note)(note.replace(advice, "`deo frontier --confidence"))


def _cuts_from(easier: Solved, problem: Problem) -> Certificate | None:
    """Return the proof of the previous point, if its cuts also hold for the harder `problem`."""
    by_corners = problem.monotone and not (problem.optimised or problem.reductions or suits_schedule(problem))
    if not by_corners or easier.result.status != "optimal" or easier.result.confirmation:
        return None
    return Certificate.from_json(problem, read_json(easier.folder.path / "certificate.json"))


def _point(problem: Problem, sweep: Sweep, target: float, result: Result) -> dict[str, Any]:
    claim = result.confirmation
    return {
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
    } | ({"true_bound": claim["bound"], "true_gap": claim["gap"]} if claim else {})


def _replace_beaten(problem: Problem, sweep: Sweep, points: list[dict[str, Any]]) -> list[str]:
    """Give each point the best design that any point has found for its target. Returns a note for each."""
    side, notes = _side(problem, sweep)[1], []

    def serves(point: dict[str, Any], target: float) -> bool:
        """A confirmed design is known to meet only its own target, and any looser one."""
        held = point["cost"] if side == "budget" else point["target" if "true_bound" in point else "reached"]
        return bool(held >= target if side == "min" else held <= target)

    def score(point: dict[str, Any]) -> tuple[float, float]:
        """Of two designs with the same value, the one that would also serve a stricter target is better."""
        if point["status"] not in ("optimal", "feasible"):
            return math.inf, math.inf
        other = point["cost"] if side == "budget" else point["reached"] * (-1 if side == "min" else 1)
        return -problem.sense * point["value"], other

    found = [dict(point) for point in points if score(point)[0] < math.inf]
    for point in points:
        best = min((other for other in found if serves(other, point["target"])), key=score, default=point)
        if score(best) < score(point) and point["status"] not in ("optimal", "infeasible"):
            point |= {
                key: best[key] for key in ("cost", "value", "reached", "design", "intervals", "run_dir")
            }
            point |= {"status": "feasible"} | dict.fromkeys(point.keys() & {"true_gap"})
            notes.append(
                f"The point at {point['target']:g} shows the better design found for {best['target']:g}."
            )
    return notes


def frontier_in(
    current: Session, spec: RunSpec, sweep: Sweep, progress: Watch | None, more: Amount | None = None
) -> Frontier:
    """Solve the points that are unfinished. With `more`, each of them may do that much new work."""
    problem, hints = spec.problem, Hints()
    metric, side, _ = _side(problem, sweep)
    varied = {"budget": "budget", "min": f"{metric} >=", "max": f"{metric} <="}[side]
    points: list[dict[str, Any]] = []
    noted: dict[str, list[str]] = defaultdict(list)
    solved, stopped, searched = None, None, 0.0
    with context_of(current, spec, progress) as context:
        try:
            context.pool.load(problem.model)
            targets = sweep.targets or _spread(
                problem, sweep, Evaluator(problem, context.pool, context.ledger)
            )
            # From cheap to expensive: every cut of an easier target still holds for a harder one.
            for number, target in enumerate(sorted(set(targets), reverse=side == "max"), 1):
                posed = replace(spec, problem=at_target(problem, sweep, target))
                goals = {
                    k: v for k, v in posed.problem.study.table().items() if k in ("constraint", "objective")
                }
                folder = current.folder.open_nested(number, f"{varied} {target:g}", spec.recorded(), goals)
                allow(folder, more)
                if is_complete(folder.result()):
                    hints.known |= Evaluator(
                        posed.problem, context.pool, earlier=folder.journal.read()
                    ).outcomes
                hints.proven = _cuts_from(solved, posed.problem) if solved else None
                solved = solve_child(posed, folder, context, hints)
                result = solved.result
                hints.start = problem.design_of(result.design) if result.design else hints.start
                stopped, searched = stopped or result.stopped, searched + result.seconds["search"]
                for note in result.notes:
                    noted[_for_a_frontier(note)].append(f"{target:g}")
                points.append(_point(problem, sweep, target, result))
        except Stop:
            stopped = Reason.INTERRUPTED
    replaced = _replace_beaten(problem, sweep, points)
    own_limit = f"constraint.{sweep.constraint}.{side}"
    replaced += [
        f"Scenario {each.name} sets {own_limit} itself, so that limit is the same at every point."
        for each in problem.study.scenario
        if own_limit in dict(leaves(each.change))
    ]
    return Frontier(
        varied=varied,
        metric=metric,
        objective=problem.optimised or "cost",
        points=points,
        simulations=context.ledger.done["simulations"],
        reused=context.ledger.done["reused"],
        seconds={"search": searched} | context.ledger.timed,
        notes=[
            note if len(at) == len(points) else type(note)(f"At {varied} {', '.join(at)}: {note}")
            for note, at in noted.items()
        ]
        + replaced,
        stopped=stopped,
    )
