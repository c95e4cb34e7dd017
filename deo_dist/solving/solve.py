"""One solve in one folder, whether new or resumed."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

from deo_dist.errors import InputError
from deo_dist.methods.base import Method, choose_method
from deo_dist.methods.deo.method import Deo
from deo_dist.models.capabilities import Explaining
from deo_dist.problem import Problem
from deo_dist.runs.result import Result
from deo_dist.runs.storage import write_json
from deo_dist.runtime.budget import Allowance
from deo_dist.solving.confidence.confirm import confirm
from deo_dist.solving.confidence.grounds import check_confirmable
from deo_dist.solving.run import Progress, Run
from deo_dist.solving.session import Session
from deo_dist.solving.settings import Settings
from deo_dist.study.schema import Study


def set_up(study: Study, settings: Settings) -> tuple[Problem, Method]:
    problem = Problem(study)
    if not problem.decisions:
        raise InputError(
            "the study has nothing to decide: give a range such as servers = { min = 1, max = 9 }, "
            "or run `deo simulate`"
        )
    if not problem.target_metrics:
        raise InputError("the study has no target: add a [[constraint]] or an [objective]")
    if (model := problem.model.offers(Explaining)) and (objection := model.objection()):
        raise InputError(objection)
    if settings.confidence:
        check_confirmable(problem)
    return problem, choose_method(settings.method, settings.options, problem)


def solve_in(
    current: Session,
    problem: Problem,
    method: Method,
    settings: Settings,
    allowance: Allowance,
    progress: Callable[[Progress], None] | None,
) -> Result:
    if settings.confidence:
        with current.pool() as pool:
            confirmed = confirm(current, pool, problem, method, settings, allowance, progress)
        return current.conclude(confirmed)
    folder = current.folder
    # Compiling ahead keeps it out of a time limit, or fills the wait for Ray. Otherwise it may be wasted.
    compiles_ahead = settings.time_limit or current.where.workers or current.where.address
    aside = (
        method.compiling_aside(problem) if isinstance(method, Deo) and not compiles_ahead else nullcontext()
    )
    with aside, ThreadPoolExecutor(1) as beside:
        warming = beside.submit(method.warm_up if compiles_ahead else lambda problem: None, problem)
        with current.pool() as pool:
            pool.load(problem.model)
            warming.result()
            run = Run(problem, pool, settings, folder.journal, folder.progress, allowance, progress)
            result, certificate = run.solve(method)
    if certificate:
        write_json(folder.path / "certificate.json", certificate, None)
    else:  # an earlier sitting's bound may have been withdrawn
        (folder.path / "certificate.json").unlink(missing_ok=True)
    return current.conclude(result)
