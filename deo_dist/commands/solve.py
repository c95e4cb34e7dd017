"""`deo solve`: find the best design."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from deo_dist.commands.confirm import check_confirmable, confirm_in
from deo_dist.commands.run import Progress, Run, Settings
from deo_dist.commands.session import Session, placement, read_study, session
from deo_dist.errors import InputError
from deo_dist.methods.base import Method, choose_method
from deo_dist.problem import Problem
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Result
from deo_dist.runs.storage import write_json
from deo_dist.runtime.budget import Budget
from deo_dist.study.files import AnyPath
from deo_dist.study.schema import Study
from deo_dist.study.section import parse


def solve(
    study: Study | AnyPath,
    *,
    method: str = "deo",
    options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    max_simulations: int | None = None,
    gap: float = 0.0,
    confidence: float | None = None,
    simulator: Callable[..., Any] | None = None,
    workers: int | None = None,
    address: str | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
    progress: Callable[[Progress], None] | None = None,
) -> Result:
    """Find the best design of `study`. The arguments are those of `deo solve`; see docs/python.md."""
    given = {
        "time_limit": time_limit,
        "max_simulations": max_simulations,
        "gap": gap,
        "confidence": confidence,
    }
    settings = parse(Settings, given | {"method": method, "options": options or {}})
    where = placement(workers, address)
    study, source = read_study(study, seed, simulator)
    problem, chosen = set_up(study, settings)
    recorded = settings.model_dump() | {"options": chosen.model_dump(mode="json"), "workers": workers}
    folder = RunFolder.create(out, "solve", study.table(), source, settings=recorded, track=track)
    with session(folder, where, track) as current:
        budget = settings.budget(current.interruption.is_requested)
        return solve_in(current, problem, chosen, settings, budget, progress)


def set_up(study: Study, settings: Settings) -> tuple[Problem, Method]:
    problem = Problem(study)
    if not problem.decisions:
        raise InputError(
            "the study has nothing to decide: give a range such as servers = { min = 1, max = 9 }, "
            "or run `deo simulate`"
        )
    if not problem.steered:
        raise InputError("the study has no target: add a [[constraint]] or an [objective]")
    if settings.confidence:
        check_confirmable(problem)
    return problem, choose_method(settings.method, settings.options, problem)


def solve_in(
    current: Session,
    problem: Problem,
    method: Method,
    settings: Settings,
    budget: Budget,
    progress: Callable[[Progress], None] | None,
) -> Result:
    if settings.confidence:
        return confirm_in(current, problem, method, settings, budget, progress)
    folder = current.folder
    with ThreadPoolExecutor(1) as beside:
        warming = beside.submit(method.warm_up, problem)
        with current.pool() as pool:
            pool.load(problem.model)
            warming.result()
            run = Run(problem, pool, settings, folder.journal, folder.progress, budget, progress)
            result, certificate = run.solve(method)
    if certificate:
        write_json(folder.path / "certificate.json", certificate, None)
    return current.conclude(result)
