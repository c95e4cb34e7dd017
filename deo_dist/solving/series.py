"""Several related solves under one command, each in a run folder of its own and helped by those before."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from deo_dist.methods.base import Method
from deo_dist.methods.shifts.schedule import suits_schedule
from deo_dist.models.decisions import Design
from deo_dist.problem import Outcome, Problem
from deo_dist.proof.certificate import Certificate
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Result
from deo_dist.runs.storage import read_json, write_json
from deo_dist.runs.tracking import Tracker, mlflow_state
from deo_dist.runtime.budget import Allowance, Reason, Stop
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.tasks import Pool
from deo_dist.solving.run import Progress, Run
from deo_dist.solving.settings import Settings


@dataclass(frozen=True)
class Solved:
    result: Result
    design: Design | None
    folder: RunFolder


@dataclass
class Inside:
    """A `Place` that is not a command's own."""

    folder: RunFolder
    tracker: Tracker


class Place(Protocol):
    """Where the solves are kept."""

    folder: RunFolder
    tracker: Tracker


class Series:
    """A solve that its folder shows to be over is read back, so that the whole command can be resumed."""

    def __init__(
        self,
        current: Place,
        pool: Pool,
        settings: Settings,
        method: Method,
        progress: Callable[[Progress], None] | None,
        *,
        assessed: bool = True,
        patient: bool = True,
    ) -> None:
        self._assessed, self._patient = assessed, patient
        self._current, self._pool, self._settings, self._method = current, pool, settings, method
        self._progress, self._number = progress, 0
        self._start: Design | None = None
        self.known: dict[Design, Outcome] = {}
        """Every outcome on the present sample."""
        self.simulations = self.reused = self.replications = 0
        self.seconds = {"search": 0.0, "simulation": 0.0, "master": 0.0}

    def load(self, problem: Problem) -> None:
        """Change to the sample of `problem`."""
        self._pool.load(problem.model)
        self.known = {}

    def solve(
        self,
        problem: Problem,
        title: str,
        allowance: Allowance,
        *,
        again: bool = False,
        easier: Solved | None = None,
    ) -> Solved:
        """With `again`, a solve that once hit its limit goes on. Raises `Stop` if the user interrupts.

        `easier` is a solve of the same problem with looser limits, whose cuts hold here too.
        """
        self._number += 1
        settings = self._settings.model_dump()
        folder = self._current.folder.open_child(
            self._number, problem.study.table(), settings=settings, title=title
        )
        stored = folder.result()
        if stored and stored["stopped"] != Reason.INTERRUPTED and not (again and stored["stopped"]):
            result, earlier = (
                Result.from_dict(stored),
                Evaluator(problem, self._pool, earlier=folder.journal.read()),
            )
            self.known |= earlier.outcomes
            self.reused += earlier.reused
            result.run_dir = str(folder.path)
        else:
            result = self._run(problem, folder, allowance, easier)
            self._keep(folder, result)
        if not result.mlflow_run_id:
            self._current.tracker.send(folder.path, mlflow_state(result.to_dict()))
        if result.stopped == Reason.INTERRUPTED:
            raise Stop(Reason.INTERRUPTED)
        design = problem.design_of(result.design) if result.design else None
        self._start = design or self._start
        return Solved(result, design, folder)

    def _run(
        self, problem: Problem, folder: RunFolder, allowance: Allowance, easier: Solved | None
    ) -> Result:
        with folder.held():
            known = list(self.known.values())
            logs = folder.journal, folder.progress
            run = Run(problem, self._pool, self._settings, *logs, allowance, self._progress, known)
            run.search.start, run.search.patient = self._start, self._patient
            if easier and easier.result.status == "optimal" and _shares_cuts(problem):
                shared = Certificate.from_json(problem, read_json(easier.folder.path / "certificate.json"))
                run.search.prove(shared.cost or 0.0, shared.evidence)
            result, certificate = run.solve(self._method, assessed=self._assessed)
        self.known = run.evaluator.outcomes
        if certificate:
            write_json(folder.path / "certificate.json", certificate, None)
        return result

    def _keep(self, folder: RunFolder, result: Result) -> None:
        self.simulations += result.simulations
        self.reused += result.reused
        self.replications += result.replications
        self.seconds = {name: total + result.seconds[name] for name, total in self.seconds.items()}
        result.run_dir, result.seconds["total"] = str(folder.path), result.seconds["search"]
        write_json(folder.path / "result.json", result.to_dict())


def _shares_cuts(problem: Problem) -> bool:
    return problem.monotone and not (problem.optimised or problem.reductions or suits_schedule(problem))
