"""`deo verify`: check a run's proof from scratch. It uses the model, and nothing of any method."""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from deo_dist.commands.session import placement
from deo_dist.envelope.master import Envelope
from deo_dist.envelope.tree import Tree
from deo_dist.errors import InputError
from deo_dist.models.base import Design
from deo_dist.models.declared import contradiction
from deo_dist.problem import Outcome, PathCut, Problem
from deo_dist.runs.coverage import least_on_box, uncovered
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Record
from deo_dist.runs.storage import read_json
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.runtime.pools import open_pool
from deo_dist.study.files import AnyPath
from deo_dist.study.schema import Study


@dataclass(kw_only=True)
class Verification(Record):
    valid: bool
    reason: str
    """What was proven, or else the first thing that is wrong."""

    @property
    def exit_code(self) -> int:
        return 0 if self.valid else 1


class _FlawError(Exception):
    pass


def verify(run: AnyPath, *, workers: int | None = None, address: str | None = None) -> Verification:
    """Rebuild the sample of the run in folder `run`, and simulate and check its whole certificate."""
    began = time.monotonic()
    where = placement(workers, address)
    folder = RunFolder(run)
    folder.require("solve")
    evaluator = None
    try:
        try:
            problem = Problem(_sampled(folder))
            claim = _Claim(problem, folder)
        except InputError as error:
            raise _FlawError(str(error)) from None
        with open_pool(where.workers, where.address) as pool:
            pool.load(problem.model)
            evaluator = Evaluator(problem, pool)
            valid, reason = True, claim.check(evaluator)
    except _FlawError as flaw:
        valid, reason = False, str(flaw)
    return Verification(
        valid=valid,
        reason=reason,
        simulations=evaluator.simulations if evaluator else 0,
        seconds={"total": time.monotonic() - began},
        run_dir=str(folder.path),
    )


def _sampled(folder: RunFolder) -> Study:
    """The study, on the larger sample that `--confidence` may have proven it on."""
    path = folder.path / "certificate.json"
    replicates = (
        read_json(path).get("replicates")
        if path.exists() and folder.info["settings"].get("confidence")
        else None
    )
    return folder.study().with_sample(replicates=replicates) if replicates else folder.study()


class _Claim:
    def __init__(self, problem: Problem, folder: RunFolder) -> None:
        self._problem = problem
        result = folder.result() or {}
        if not (folder.path / "certificate.json").exists():
            raise _FlawError(
                f"there is no certificate.json: the run's status is {result.get('status', 'unfinished')}"
            )
        self._stated = stated = read_json(folder.path / "certificate.json")
        for key in ("status", "design", "cost"):
            if result.get(key) != stated.get(key):
                raise _FlawError(f"the {key} in result.json is not the one in certificate.json")
        try:
            names = [decision.name for decision in problem.decisions]
            if stated["decisions"] != names or (stated["status"] == "optimal") != bool(stated["design"]):
                raise ValueError("it does not fit the study")
            self._best = stated["design"] and self._design([stated["design"][name] for name in names])
            self._regions = [(problem.bottom, self._design(corner)) for corner in stated["infeasible"]]
            self._regions += [(self._design(low), self._design(high)) for low, high in stated["boxes"]]
            self._tangents = [self._design(point) for point in stated["tangents"]]
            self._cuts = [self._path_cut(**entry) for entry in stated["path_cuts"]]
        except (KeyError, TypeError, ValueError) as error:
            raise _FlawError(f"certificate.json is damaged: {error!r}") from None

    def _design(self, values: list[Any]) -> Design:
        if not self._problem.allows(tuple(values)):
            raise _FlawError(f"the design {values} is not one that the study allows")
        return tuple(values)

    def _path_cut(self, corner: Any, aim: Any, boxes: Any) -> tuple[Design, list[tuple[Design, Design]]]:
        listed = [(self._design(low), self._design(high)) for low, high in boxes]
        if not (self._problem.has_path_cuts and len(aim) == len(corner) and np.isfinite(aim).all()):
            raise ValueError("a path cut does not fit the study")
        return (*self._design(corner), *aim), listed

    def check(self, evaluator: Evaluator) -> str:
        problem = self._problem
        evaluator.submit(self._tangents, gradient=True)
        best = self._check_best(evaluator.result(self._best)) if self._best else None
        corners = [design for region in self._regions for design in region[problem.monotone :]]
        evaluator.submit(corners)
        evaluator.submit_cuts(design for design, _ in self._cuts)
        if problem.whole:
            self._check_coverage(best)
        else:
            self._check_planes(evaluator, best)
        for low, high in self._regions:
            outcome = evaluator.result(high)
            self._check_region(outcome if problem.monotone else evaluator.result(low), outcome, best)
        for design, boxes in self._cuts:
            self._check_cut(evaluator.cut(design), boxes, best)
        if found := contradiction(problem.model, {d: o.metrics for d, o in evaluator.outcomes.items()}):
            raise _FlawError(found)
        count = "given the declared monotonicity, " * bool(problem.model.declared)
        count += f"{len(self._regions) + len(self._tangents) + len(self._cuts):,} simulated design(s)"
        if best is None:
            return f"{count} rule out every design"
        return f"the design is feasible, and {count} rule out every better one"

    def _check_best(self, best: Outcome) -> Outcome:
        problem = self._problem
        if not problem.feasible(best):
            missed = [str(limit) for limit in problem.limits if limit.excess(best.metrics[limit.metric]) > 0]
            raise _FlawError(f"the design is not feasible: it misses {', '.join(missed) or 'the budget'}")
        if problem.cost(best.design) != self._stated["cost"]:
            raise _FlawError(f"the design costs {problem.cost(best.design):g}, not {self._stated['cost']}")
        for name, value in self._stated["metrics"].items():
            found = best.metrics.get(name, math.nan)
            if value is not None and not math.isclose(found, value, rel_tol=1e-9, abs_tol=1e-12):
                raise _FlawError(
                    f"{name} is {found:.10g}, not {value:.10g}: the design or the sample was altered"
                )
        return best

    def _check_region(self, low: Outcome, high: Outcome, best: Outcome | None) -> None:
        problem, model = self._problem, self._problem.model

        def at_best(metric: str, sense: int) -> float:
            if low.design == high.design and not problem.monotone:
                return high.metrics[metric]
            return (
                model.best_case(metric, low.values, high.values)
                if model.bounded(metric, sense)
                else sense * math.inf
            )

        if not self._beaten(at_best, best):
            raise _FlawError(f"{problem.named(high.design)} is listed as infeasible, but it is not")

    def _beaten(self, at_best: Callable[[str, int], float], best: Outcome | None) -> bool:
        """Whether designs that reach at best so much miss a limit, or do no better than `best`."""
        goal = self._problem.maximize
        if any(limit.excess(at_best(limit.metric, limit.sense)) > 0 for limit in self._problem.limits):
            return True
        return bool(goal and best and at_best(goal, 1) <= best.metrics[goal])

    def _check_cut(self, cut: PathCut, boxes: list[tuple[Design, Design]], best: Outcome | None) -> None:
        money = self._money(best)
        for low, high in boxes:
            if not self._beaten(partial(self._most, cut, low, high, money), best):
                raise _FlawError(f"a path cut does not rule out its box from {low} to {high}")

    def _most(self, cut: PathCut, low: Design, high: Design, money: float, metric: str, sense: int) -> float:
        """What `cut` allows of `metric` in the box."""
        problem, costs = self._problem, self._problem.unit_costs
        planes = cut.values[:, problem.steered.index(metric)]
        left = money - float(costs @ np.subtract(low, problem.bottom))
        least = least_on_box(planes, np.array(cut.corner), np.array(low), np.array(high), costs, left)
        with np.errstate(divide="ignore"):
            return problem.model.rates[metric] + float((1 / least).mean())

    def _check_planes(self, evaluator: Evaluator, best: Outcome | None) -> None:
        """Real-valued decisions: the tangents alone must bound the objective, as HiGHS finds."""
        problem = self._problem
        if any(high == problem.top for _, high in self._regions):
            return
        # With one replicate this is one MILP; only the chords of several need the tree.
        extremes = [evaluator.result(problem.bottom), evaluator.result(problem.top)]
        envelope = Envelope(problem, extremes, relaxed=problem.replicates > 1)
        for point in self._tangents:
            envelope.add_tangents(evaluator.result(point))
        score = problem.score(best) if best else math.inf
        enough = score - 1.01 * problem.tolerance(score) if best else score
        tree = Tree(envelope, lambda: score, lambda bound: bound >= enough)
        deque(tree.choices(), 0)
        if tree.bound < enough:
            raise _FlawError(
                f"a cut is missing: those listed bound the objective only at {abs(tree.bound):.8g}"
            )

    def _money(self, best: Outcome | None) -> float:
        """The most that a better design can cost above the smallest."""
        problem = self._problem
        ceiling = min(problem.budget, problem.cost(problem.top))
        if best and not problem.maximize:
            ceiling = problem.cost(best.design) - problem.grain / 2
        return problem.spendable(ceiling) + 5e-13 * ceiling  # costs are compared to 13 digits

    def _check_coverage(self, best: Outcome | None) -> None:
        problem = self._problem
        bottom = np.array(problem.bottom, np.int64)
        listed = self._regions + [box for _, boxes in self._cuts for box in boxes]
        regions = np.array(listed, np.int64).reshape(-1, 2, len(bottom)) - bottom
        lows, highs = np.ascontiguousarray(regions.swapaxes(0, 1), np.int16)
        top = (np.array(problem.top) - bottom).astype(np.int16)
        if (gap := uncovered(lows, highs, top, problem.unit_costs, self._money(best))).size:
            design = tuple((bottom + gap).tolist())
            raise _FlawError(f"a cut is missing: nothing listed rules out {problem.named(design)}")
