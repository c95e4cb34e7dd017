"""A wrapper for HiGHS that turns bad statuses into errors, and whose solves can be interrupted.

HiGHS's tolerances are absolute, so it must never see the user's units. A column that is a time has a `unit`,
its typical size. The column is passed to HiGHS in multiples of that unit, and each row with such columns is
divided by its largest term. Callers always read and write unscaled values.
"""

import math
import os
import tempfile
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import highspy
import numpy as np

from deo_dist.errors import DeoError
from deo_dist.numerics.arrays import Array, Floats, Ints

_Status = highspy.HighsModelStatus
_UNFINISHED = (_Status.kTimeLimit, _Status.kInterrupt, _Status.kSolutionLimit, _Status.kIterationLimit)
_CONFUSED = (_Status.kUnknown, _Status.kSolveError, _Status.kNotset)
Numbers = float | Sequence[float] | Array

# A forked child would wait for ever for HiGHS's worker threads, which it does not inherit. So the thread
# that forks stops its workers first. Its next solve starts new ones, in the parent and in the child.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))


@dataclass(frozen=True)
class Solution:
    values: Floats | None
    """The best point found, if any."""
    bound: float
    """A lower bound on the objective. It is infinite if the program is infeasible."""
    finished: bool


class Program:
    """A linear or mixed-integer program, to be minimised."""

    def __init__(
        self,
        stop: Callable[[], bool] | None = None,
        *,
        named: bool = False,
        scaled: bool = True,
        **options: Any,
    ) -> None:
        """Create an empty program.

        Row and column names are slow to set, so they are kept only if `named` is true. Pass `scaled=False`
        for a program that is written out for the user.
        """
        self._named, self._scaled = named, scaled
        self._column_units = np.zeros(1)  # 0 means no unit; the last entry applies to all later columns
        self._row_units = array("d")
        self.highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self._whole: set[int] = set()
        for name, value in (
            {"output_flag": False, "mip_rel_gap": 0.0, "mip_abs_gap": 1e-10} | options
        ).items():
            self._check(self.highs.setOptionValue(name, value))
        if stop:
            for callback in (
                self.highs.cbMipInterrupt,
                self.highs.cbSimplexInterrupt,
                self.highs.cbIpmInterrupt,
            ):
                callback.subscribe(lambda event: event.interrupt(stop()))

    @staticmethod
    def _check(status: Any) -> None:
        if status == highspy.HighsStatus.kError:
            raise DeoError("HiGHS refused the program; costs or times may be too large or too far apart")

    def columns(
        self,
        count: int,
        low: Numbers = 0.0,
        high: Numbers = math.inf,
        cost: Numbers = 0.0,
        *,
        unit: Numbers = 0.0,
        whole: bool = False,
        name: str = "",
        first: int = 0,
    ) -> Ints:
        """Add variables `name.first` onwards, and return their indices."""
        indices: Ints = self.column_count + np.arange(count)
        if self._scaled and np.any(unit):
            gap = np.zeros(self.column_count + 1 - len(self._column_units))
            self._column_units = np.concatenate([self._column_units[:-1], gap, _each(unit, count), [0.0]])
        units = self._units(indices)
        self._check(self.highs.addVars(count, _each(low, count) / units, _each(high, count) / units))
        self.set_costs(indices, cost)
        if whole:
            self.set_whole(indices, True)
        self._label(self.highs.passColName, indices, name, first)
        return indices

    def row(self, columns: Numbers, weights: Numbers, low: float = -math.inf, high: float = math.inf) -> int:
        indices = np.asarray(columns, np.int32).ravel()
        [scaled], [unit] = self._scale_rows(indices[None], _each(weights, len(indices))[None])
        self._check(self.highs.addRow(low / unit, high / unit, len(indices), indices, scaled))
        return self.row_count - 1

    def rows(
        self,
        terms: list[tuple[Any, Numbers]],
        low: Numbers = -math.inf,
        high: Numbers = math.inf,
        *,
        name: str = "",
    ) -> Ints:
        """Add many rows of one shape: each term is the columns and the weights of one summand."""
        columns = np.column_stack(np.broadcast_arrays(*(np.atleast_1d(term[0]) for term in terms)))
        count, width = columns.shape
        weights, units = self._scale_rows(columns, np.column_stack([_each(term[1], count) for term in terms]))
        indices = self.row_count + np.arange(count)
        starts, flat = np.arange(count, dtype=np.int32) * width, columns.ravel().astype(np.int32)
        bounds = _each(low, count) / units, _each(high, count) / units
        self._check(self.highs.addRows(count, *bounds, flat.size, starts, flat, weights.ravel()))
        self._label(self.highs.passRowName, indices, name, 1)
        return indices

    def _units(self, columns: Array, otherwise: float = 1.0) -> Floats:
        units = self._column_units[np.minimum(columns, len(self._column_units) - 1)]
        return np.where(units > 0, units, otherwise)

    def _scale_rows(self, columns: Array, weights: Floats) -> tuple[Floats, Floats]:
        """Return the scaled weights of new rows, and the unit of each row."""
        largest = np.abs(weights * self._units(columns, 0.0)).max(axis=1, initial=0.0)
        units = np.where(largest > 0, largest, 1.0)
        self._row_units.extend(units.tolist())
        return weights * self._units(columns) / units[:, None], units

    def _label(self, assign: Callable[[int, str], Any], indices: Ints, name: str, first: int) -> None:
        for number, index in enumerate(indices.tolist() if self._named and name else [], first):
            assign(index, f"{name}.{number}")

    @property
    def column_count(self) -> int:
        return int(self.highs.getNumCol())

    @property
    def row_count(self) -> int:
        return int(self.highs.getNumRow())

    def change_row(self, row: int, high: float, weights: dict[int, float] | None = None) -> None:
        """Change the upper limit of a row that has no lower limit, and optionally its weights by column."""
        unit = self._row_units[row]
        self._check(self.highs.changeRowBounds(int(row), -math.inf, high / unit))
        for column, weight in (weights or {}).items():
            scaled = weight * float(self._units(np.array(column))) / unit
            self._check(self.highs.changeCoeff(int(row), int(column), scaled))

    def drop_rows_from(self, first: int) -> None:
        rows = np.arange(first, self.row_count, dtype=np.int32)
        self._check(self.highs.deleteRows(len(rows), rows))
        del self._row_units[first:]

    def set_costs(self, columns: Ints, cost: Numbers) -> None:
        """Set the objective coefficients. They are not normalised, so keep the objective near 1."""
        costs = _each(cost, len(columns)) * self._units(columns)
        self._check(self.highs.changeColsCost(len(columns), columns.astype(np.int32), costs))

    def set_whole(self, columns: Ints, whole: bool) -> None:
        (self._whole.update if whole else self._whole.difference_update)(columns.tolist())
        kinds = np.full(
            len(columns), highspy.HighsVarType.kInteger if whole else highspy.HighsVarType.kContinuous
        )
        self._check(self.highs.changeColsIntegrality(len(columns), columns.astype(np.int32), kinds))

    def set_bounds(self, columns: Ints, low: Numbers, high: Numbers) -> None:
        count = len(columns)
        bounds = (_each(side, count) / self._units(columns) for side in (low, high))
        self._check(self.highs.changeColsBounds(count, columns.astype(np.int32), *bounds))

    def solve(self, seconds: float = math.inf) -> Solution:
        # The limit applies to each run of a MILP, but to all runs of an LP together.
        spent = 0.0 if self._whole else self.highs.getRunTime()
        self.highs.setOptionValue("time_limit", spent + max(seconds, 1e-3))
        self.highs.run()
        # Usually caused by the basis left from the previous solve.
        if self.highs.getModelStatus() in _CONFUSED:
            self.highs.clearSolver()
            self.highs.run()
        status, info = self.highs.getModelStatus(), self.highs.getInfo()
        if status == _Status.kInfeasible:
            return Solution(None, math.inf, True)
        if status == _Status.kModelEmpty:
            return Solution(np.empty(0), 0.0, True)
        if status != _Status.kOptimal and status not in _UNFINISHED:
            raise DeoError(f"HiGHS could not solve the program: {self.highs.modelStatusToString(status)}")
        finished = status == _Status.kOptimal
        found = finished or (
            bool(self._whole) and info.primal_solution_status == highspy.kSolutionStatusFeasible
        )
        bound = (
            info.mip_dual_bound if self._whole else info.objective_function_value if finished else -math.inf
        )
        return Solution(self._values() if found else None, bound, finished)

    def _values(self) -> Floats:
        values = np.array(self.highs.getSolution().col_value, np.float64)
        values *= self._units(np.arange(self.column_count))
        return values

    def duals(self) -> Floats:
        return np.asarray(self.highs.getSolution().row_dual / np.array(self._row_units), np.float64)

    def reduced_costs(self) -> Floats:
        return np.array(self.highs.getSolution().col_dual) / self._units(np.arange(self.column_count))

    def written(self, suffix: str) -> bytes:
        """Return the program in the file format that `suffix` names, .lp or .mps."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"model{suffix}")
            if self.highs.writeModel(str(path)) == highspy.HighsStatus.kError:
                raise DeoError(f"cannot write the program to {folder}")
            return path.read_bytes()


def _each(numbers: Numbers, count: int) -> Floats:
    return np.array(np.broadcast_to(np.asarray(numbers, np.float64), count))
