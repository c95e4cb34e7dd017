"""NOMAD 4's mesh adaptive direct search, with its progressive barrier for the limits.

NOMAD takes over SIGINT, keeps global state and swallows exceptions, so it runs in a process of its own.
"""

import importlib.util
import json
import math
import select
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any, ClassVar, Literal

import numpy as np

from deo_dist.errors import DeoError
from deo_dist.methods.base import Method, needs_whole_numbers
from deo_dist.methods.region import Region
from deo_dist.methods.search import Search
from deo_dist.models.decisions import Design
from deo_dist.problem import Problem
from deo_dist.section import Count

_HUGE = 1e12  # in place of infinity


class _CrashError(Exception):
    """NOMAD 4.6 sometimes dies in mid-search on whole numbers. It then goes on from its best design."""


class Nomad(Method):
    random: ClassVar[bool] = True

    start: Literal["middle", "largest"] = "middle"
    patience: Count = 3
    """Fruitless restarts from random designs before stopping. Under a limit, any new simulation is fruit."""
    parameters: tuple[str, ...] = ()
    """Further lines of a NOMAD parameter file, such as "QUAD_MODEL_SEARCH no"."""

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if importlib.util.find_spec("PyNomad") is None:
            return "it needs the extra deo-dist[nomad]"
        return needs_whole_numbers(problem)

    def solve(self, search: Search) -> None:
        region = Region(search.problem, search.problem.rules)
        start = region.high if self.start == "largest" else (region.low + region.high) // 2
        idle = 0
        while idle < self.patience and (design := region.nearest(tuple(start.tolist()), search.rng)):
            score, taken = search.score, search.taken
            search.result(design)
            if search.taken >= math.prod((region.high - region.low + 1).tolist()):
                return  # it has seen every design
            start = search.rng.integers(region.low, region.high + 1)
            try:
                self._descend(search, region, design)
            except _CrashError:
                search.details["crashes"] = search.details.get("crashes", 0) + 1
                if search.incumbent and search.score < score:
                    start = np.array(search.incumbent.design)
            fruitful = search.taken > taken if search.allowance.limited else search.score < score
            idle = 0 if fruitful else idle + 1

    def _descend(self, search: Search, region: Region, start: Design) -> None:
        free, design = region.low < region.high, np.array(start)  # NOMAD refuses a range of one value
        barriers = ["PB"] * (len(_outputs(search, start)) - 1)
        parameters = [
            f"BB_OUTPUT_TYPE OBJ {' '.join(barriers)}",
            "BB_INPUT_TYPE * I",
            "DISPLAY_DEGREE 0",
            f"SEED {search.rng.integers(10_000)}",  # seeding takes it time in proportion to the seed
            *self.parameters,
        ]
        task = [design[free].tolist(), region.low[free].tolist(), region.high[free].tolist(), parameters]
        with closing(_Process(search)) as nomad:
            for point in nomad.points(task):
                design[free] = np.rint(point)
                nomad.tell(_outputs(search, region.nearest(tuple(design.tolist()), search.rng) or start))


def _outputs(search: Search, design: Design) -> list[float]:
    """The objective, and how far each limit and the budget are missed."""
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
            process_group=0,
        )

    def tell(self, message: Any) -> None:
        with suppress(BrokenPipeError):  # reading will show that it has ended
            print(json.dumps(message), file=self._process.stdin)

    def points(self, task: list[Any]) -> Iterator[list[float]]:
        """Each point that NOMAD wants simulated. It waits to be told the outputs."""
        assert self._process.stdout
        self.tell(task)
        begun = False
        while True:
            while not select.select([self._process.stdout], [], [], 0.1)[0]:
                self._search.allowance.check()
            if not (line := self._process.stdout.readline()) and begun:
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
