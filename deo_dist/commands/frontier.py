"""`deo frontier`: cost against target, or the objective against budget."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from deo_dist.commands.run import Progress, Settings
from deo_dist.commands.series import Series
from deo_dist.commands.session import Session, placement, read_study, session
from deo_dist.commands.solve import set_up
from deo_dist.errors import InputError
from deo_dist.methods.base import Method
from deo_dist.problem import Problem
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Record, frame
from deo_dist.runtime.budget import Budget, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.study.files import AnyPath
from deo_dist.study.schema import Study
from deo_dist.study.section import Count, Real, Section, parse

if TYPE_CHECKING:
    import polars as pl


class Sweep(Section):
    targets: tuple[Real, ...] | None = None
    points: Count = 10
    constraint: Count = 1


@dataclass(kw_only=True)
class Frontier(Record):
    varied: str
    """`budget`, or the limit that the targets are for, such as `throughput >=`."""
    metric: str
    points: list[dict[str, Any]]
    reused: int = 0

    @property
    def table(self) -> "pl.DataFrame":
        """A row for each point, with a column for each decision."""
        return frame(self.rows)

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [
            {key: value for key, value in point.items() if key != "design"}
            | {f"design.{name}": value for name, value in (point["design"] or {}).items()}
            for point in self.points
        ]


def frontier(
    study: Study | AnyPath,
    *,
    targets: Sequence[float] | None = None,
    points: int = 10,
    constraint: int = 1,
    method: str = "deo",
    options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    max_simulations: int | None = None,
    gap: float = 0.0,
    simulator: Callable[..., Any] | None = None,
    workers: int | None = None,
    address: str | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
    progress: Callable[[Progress], None] | None = None,
) -> Frontier:
    """Solve for each of `targets`, which are budgets if the study has one. The limits are for each point."""
    given = {"time_limit": time_limit, "max_simulations": max_simulations, "gap": gap}
    settings = parse(Settings, given | {"method": method, "options": options or {}})
    listed = None if targets is None else tuple(targets)
    sweep = parse(Sweep, {"targets": listed, "points": points, "constraint": constraint})
    where = placement(workers, address)
    study, source = read_study(study, seed, simulator)
    problem, chosen = set_up(study, settings)
    if not problem.maximize and constraint > len(study.constraint):
        raise InputError(f"--constraint: the study has only {len(study.constraint)}")
    for target in sweep.targets or ():
        _at(problem, sweep, target)
    recorded = settings.model_dump() | sweep.model_dump()
    folder = RunFolder.create(out, "frontier", study.table(), source, settings=recorded, track=track)
    with session(folder, where, track) as current:
        return frontier_in(current, problem, chosen, settings, sweep, progress)


def _side(problem: Problem, sweep: Sweep) -> tuple[str, str, float]:
    """The metric, `min`, `max` or `budget`, and the study's own value for that."""
    if problem.maximize:
        return problem.maximize, "budget", problem.budget
    limit = problem.study.constraint[sweep.constraint - 1]
    name = problem.study.targets[sweep.constraint - 1]
    return (name, "min", limit.min or 0.0) if limit.max is None else (name, "max", limit.max)


def _at(problem: Problem, sweep: Sweep, target: float) -> Problem:
    table = problem.study.table()
    changed = table["objective"] if problem.maximize else table["constraint"][sweep.constraint - 1]
    changed[_side(problem, sweep)[1]] = target
    return Problem(Study(**table), problem.model)


def _spread(problem: Problem, sweep: Sweep, evaluator: Evaluator) -> list[float]:
    """Targets around the study's own, within what designs can reach."""
    metric, _, own = _side(problem, sweep)
    if problem.maximize:
        least, most = problem.cost(problem.bottom), problem.cost(problem.top)
        values = np.linspace(least, min(2 * own - least, most) if own > least else most, sweep.points)
    else:
        # Cost climbs ever faster near the best value, so the points crowd towards it.
        worst, best = (evaluator.result(design).metrics[metric] for design in (problem.bottom, problem.top))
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
    from deo_dist.report.page import write_page
    from deo_dist.runs.tables import write_table

    metric, side, _ = _side(problem, sweep)
    varied = {"budget": "budget", "min": f"{metric} >=", "max": f"{metric} <="}[side]
    points: list[dict[str, Any]] = []
    notes, stopped, interrupted = dict.fromkeys(problem.model.notes), None, current.interruption.is_requested
    with ThreadPoolExecutor(1) as beside:
        warming = beside.submit(method.warm_up, problem)
        with current.pool() as pool:
            series = Series(current, pool, settings, method, progress)
            series.load(problem)
            warming.result()
            evaluator = Evaluator(problem, pool, Budget(interrupted=interrupted))
            try:
                targets = sweep.targets or _spread(problem, sweep, evaluator)
                # From cheap to dear: every cut of an easier target still holds for a harder one.
                for target in sorted(set(targets), reverse=side == "max"):
                    title, budget = f"{varied} {target:g}", settings.budget(interrupted)
                    result = series.solve(_at(problem, sweep, target), title, budget, again=again).result
                    stopped = stopped or result.stopped
                    notes |= dict.fromkeys(note for note in result.notes if "monotone" in note)
                    points.append(
                        {
                            "target": target,
                            "status": result.status,
                            "cost": result.cost,
                            "reached": result.metrics and result.metrics[metric],
                            "bound": result.upper_bound if problem.maximize else result.lower_bound,
                            "simulations": result.simulations + result.reused,
                            "design": result.design,
                            "run_dir": result.run_dir,
                        }
                    )
            except Stop:
                stopped = "interrupted"
    found = Frontier(
        varied=varied,
        metric=metric,
        points=points,
        simulations=series.simulations + evaluator.simulations,
        reused=series.reused,
        seconds=series.seconds,
        notes=list(notes),
        stopped=stopped,
    )
    if points:
        write_table(current.folder.path, "frontier", found.rows)
    return current.conclude(found, write_page)
