"""NOMAD 4's mesh adaptive direct search, with its progressive barrier for the limits.

NOMAD takes over SIGINT, keeps global state and swallows exceptions, so it runs in a process of its own.
"""

import importlib.util
import json
import math
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any, ClassVar, Literal

import numpy as np
import psutil

from deo_dist.errors import DeoError
from deo_dist.inputs.section import Count
from deo_dist.methods.base import Method, needs_no_reductions
from deo_dist.methods.baselines.uniform import Uniform
from deo_dist.methods.region import Region
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.runtime.processes import out_of_reach_of_ctrl_c

_HUGE = 1e12  # in place of infinity
# Seconds per decision without a new point; on whole numbers NOMAD can cycle for minutes.
_STALL_SECONDS = 0.15
_MODEL_POINTS = 50  # for each decision
_MOST_REPEATS = 20  # restart after this many points in a row, per decision, that bring no new design


class _CrashError(Exception):
    """NOMAD 4.6 sometimes crashes on whole numbers. The search then continues from its best design."""


class Nomad(Method):
    random: ClassVar[bool] = True

    start: Literal["middle", "largest"] = "middle"
    """The first design. The study's own `start` takes the place of the middle."""
    patience: Count = 3
    """Random restarts without progress before stopping. Under a limit, any new simulation is progress."""
    parameters: tuple[str, ...] = ()
    """Further lines of a NOMAD parameter file, such as "QUAD_MODEL_SEARCH no"."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if importlib.util.find_spec("PyNomad") is None:
            return "it needs the extra deo-dist[nomad]"
        return needs_no_reductions(problem)

    def solve(self, search: Search) -> None:
        region = Region(search.problem, search.problem.rules)
        problem, uniform = search.problem, Uniform(search.problem, region, search.rng)
        start, idle = region.design(region.high) if self.start == "largest" else problem.start, 0
        while idle < self.patience and (design := region.nearest(start, search.rng)):
            score, taken = search.score, search.taken
            search.result(design)
            if problem.countable and search.taken >= math.prod((region.high - region.low + 1).tolist()):
                return  # every design has been simulated
            if problem.countable and not problem.rules:
                start = region.design(search.rng.integers(region.low, region.high + 1))
            else:
                start = next(map(region.design, uniform.draw(100)), design)
            try:
                self._descend(search, design)
            except _CrashError:
                search.details["crashes"] = search.details.get("crashes", 0) + 1
                if search.incumbent and search.score < score:
                    start = search.incumbent.design
            fruitful = search.taken > taken if search.allowance.limited else search.score < score
            idle = 0 if fruitful else idle + 1

    def _descend(self, search: Search, start: Design) -> None:
        """Run NOMAD from `start`. A point that breaks a sum is simulated at the nearest valid design."""
        region = Region(search.problem, search.problem.rules, to_the_ends=True)
        free, point = (
            region.low < region.high,
            np.array(start, np.float64),
        )  # NOMAD refuses a range of one value
        barriers = ["PB"] * (len(_outputs(search, start)) - 1)
        parameters = [
            f"BB_OUTPUT_TYPE OBJ {' '.join(barriers)}",
            f"BB_INPUT_TYPE ( {' '.join('I' if whole else 'R' for whole in region.whole[free])} )",
            "DISPLAY_DEGREE 0",
            f"SEED {search.rng.integers(10_000)}",  # NOMAD's seeding takes time in proportion to the seed
        ]
        if region.whole.any() and not any("QUAD_MODEL_MAX_EVAL" in line for line in self.parameters):
            # Near the end of a search on whole numbers, NOMAD's model takes many seconds for each point.
            parameters.append(f"QUAD_MODEL_MAX_EVAL {_MODEL_POINTS * len(start)}")
        parameters += self.parameters
        # NOMAD's default frame is a tenth of the range.
        if any(decision.ends for decision in search.problem.decisions):
            sizes = np.where(region.whole, np.ceil(region.spans / 10), region.spans / 10)[free]
            parameters.append(f"INITIAL_FRAME_SIZE ( {' '.join(map(str, sizes.tolist()))} )")
        task = [point[free].tolist(), region.low[free].tolist(), region.high[free].tolist(), parameters]
        repeats = 0
        with closing(_Process(search)) as nomad:
            for asked in nomad.points(task):
                point[free], taken = asked, search.taken
                nomad.tell(_outputs(search, region.near(point, search.rng) or start))
                if (repeats := 0 if search.taken > taken else repeats + 1) > _MOST_REPEATS * len(start):
                    return


def _outputs(search: Search, design: Design) -> list[float]:
    """Return the objective, followed by how far each limit and the budget are missed."""
    problem, outcome = search.problem, search.result(design)
    values = [problem.score(outcome), *(k.excess(outcome.metrics[k.metric]) for k in problem.limits)]
    if problem.budget < math.inf:
        values.append((problem.cost(design) - problem.budget) / max(problem.budget, problem.grain))
    return [min(max(value, -_HUGE), _HUGE) for value in values]


class _Process:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "deo_dist.methods.baselines.nomad_process"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            bufsize=1,
            **out_of_reach_of_ctrl_c(),
        )
        self._lines: queue.Queue[str] = queue.Queue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self) -> None:
        """Queue the process's output lines, and then an empty string when it has ended."""
        for line in self._process.stdout or ():
            self._lines.put(line)
        self._lines.put("")

    def _next_line(self) -> str | None:
        with suppress(queue.Empty):
            return self._lines.get(timeout=0.1)
        return None

    def tell(self, message: Any) -> None:
        with suppress(BrokenPipeError):  # the reader will notice that the process has ended
            print(json.dumps(message), file=self._process.stdin)

    def _processor_seconds(self) -> float:
        """Return the process's CPU time, which a busy machine does not inflate as it does wall time."""
        try:
            return float(sum(psutil.Process(self._process.pid).cpu_times()[:2]))
        except psutil.Error:
            return 0.0

    def points(self, task: list[Any]) -> Iterator[list[float]]:
        """Yield each point that NOMAD wants simulated. NOMAD then waits for `tell` to send the outputs."""
        self.tell(task)
        begun = False
        while True:
            asked = self._processor_seconds()
            while (line := self._next_line()) is None:
                self._search.allowance.check()
                if begun and self._processor_seconds() - asked > _STALL_SECONDS * len(task[0]):
                    return
            if not line and begun:
                raise _CrashError
            message, begun = json.loads(line or '{"error": "it did not start"}'), True
            if "error" in message:
                raise DeoError(f"NOMAD failed: {message['error']}")
            if "point" not in message:
                return
            yield message["point"]

    def close(self) -> None:
        with suppress(BrokenPipeError), self._process:
            self._process.kill()
            self._reader.join()
