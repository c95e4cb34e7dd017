"""`deo bottleneck`: which repairs hold back the throughput most."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from deo_dist.arrays import Floats
from deo_dist.commands.session import placement, read_study, session
from deo_dist.commands.simulate import given_values, pin
from deo_dist.errors import InputError
from deo_dist.intervals import half_width, mean_interval
from deo_dist.models.base import merged
from deo_dist.models.line.downtime import DowntimeModel
from deo_dist.problem import Problem
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Record, frame
from deo_dist.runtime.budget import Budget
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.study.files import AnyPath
from deo_dist.study.schema import Study

if TYPE_CHECKING:
    import polars as pl


@dataclass(kw_only=True)
class Bottlenecks(Record):
    """Rankings by the throughput gained for each unit of time taken off the mean repair."""

    bottleneck: str
    tied: list[str]
    """The machines that cannot be told apart from it."""
    bottleneck_mode: str
    tied_modes: list[str]
    arrow_method: list[str]
    """That method's bottlenecks, the most severe first."""
    by_machine: list[dict[str, Any]]
    by_mode: list[dict[str, Any]]
    by_stage: list[dict[str, Any]]
    metrics: dict[str, float]

    @property
    def machines(self) -> "pl.DataFrame":
        return frame(self.by_machine)

    @property
    def modes(self) -> "pl.DataFrame":
        return frame(self.by_mode)


def bottleneck(
    study: Study | AnyPath,
    design: Mapping[str, float] | None = None,
    *,
    buffers: Sequence[int] | None = None,
    replicates: int | None = None,
    workers: int | None = None,
    address: str | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
) -> Bottlenecks:
    """Rank a line's machines and failure modes as it stands, on the study's replicates or at least ten."""
    where = placement(workers, address)
    study, source = read_study(study, seed)
    problem = _probing(study, given_values(study, design, None, buffers), replicates)
    model = problem.model
    assert isinstance(model, DowntimeModel)
    folder = RunFolder.create(out, "bottleneck", problem.study.table(), source, settings={"workers": workers})
    with session(folder, where, track) as current:
        with current.pool() as pool:
            pool.load(model)
            evaluator = Evaluator(problem, pool, Budget(interrupted=current.interruption.is_requested))
            evaluator.submit([problem.bottom], gradient=True)
            outcome = evaluator.result(problem.bottom)
            runs = evaluator.describe(problem.bottom)
        assert outcome.slopes is not None
        # Each mode's repairs are scaled towards zero, so a unit of reduction is one mean repair.
        gains, stages = outcome.slopes[:, 0], np.array([mode.stage for mode in model.sample.modes])
        means, counts = np.mean([run.figures for run in runs], axis=0)
        by_mode, tied_modes = _ranking(
            "mode", {m.name: gains[:, k] / (means[k] or 1) for k, m in enumerate(model.sample.modes)}
        )
        machines = {}
        for j, name in enumerate(model.names):
            own = stages == j
            repair = float(means[own] @ counts[own] / counts[own].sum()) if counts[own].any() else 0.0
            machines[name] = gains[:, own].sum(axis=1) / (repair or 1)
        by_machine, tied = _ranking("machine", machines)
        by_stage = merged(runs).rows
        notes = ["The study's warm-up is not used: the ranking is for the whole run."] * bool(
            study.sample.warmup
        )
        notes += [] if len(runs) > 1 else ["With one replicate there are no intervals, and no test of ties."]
        return current.conclude(
            Bottlenecks(
                bottleneck=by_machine[0]["machine"],
                tied=tied,
                bottleneck_mode=by_mode[0]["mode"],
                tied_modes=tied_modes,
                arrow_method=arrow_method(by_stage),
                by_machine=by_machine,
                by_mode=by_mode,
                by_stage=by_stage,
                metrics={"throughput": outcome.metrics["throughput"]},
                simulations=1,
                seconds={"simulation": evaluator.seconds},
                notes=notes,
            )
        )


def _probing(study: Study, values: dict[str, float], replicates: int | None) -> Problem:
    """The line with its decisions fixed, and with a reduction on every failure mode."""
    if not study.line or not any(stage.failure for stage in study.line.stage):
        raise InputError("bottleneck ranks repairs, so it needs a line with a [[line.stage.failure]]")
    if reduced := [name for name in values if not name.endswith((".servers", ".buffer_after"))]:
        raise InputError(f"bottleneck takes servers and buffers, not {reduced[0]!r}")
    table = study.table() | {"constraint": []}
    table.pop("objective", None)
    for failure in (failure for stage in table["line"]["stage"] for failure in stage.get("failure", [])):
        failure.pop("reduce", None)
    plain, chosen = pin(Study(**table), values)
    assert plain.study.line
    fixed, stages = plain.named(chosen), []
    for name, stage in plain.study.line.stages.items():
        sizes = {
            key: fixed[f"{name}.{key}"] for key in ("servers", "buffer_after") if f"{name}.{key}" in fixed
        }
        failures = [dict(failure) | {"reduce": {"max": 1, "floor": 0}} for failure in stage.failure]
        stages.append(dict(stage) | sizes | {"failure": failures})
    if replicates is None:
        replicates = max(study.sample.replicates, 10) if plain.model.random else 1
    keys = {"line": table["line"] | {"stage": stages}, "objective": {"maximize": "throughput", "budget": 0}}
    return Problem(Study(**table | keys).with_sample(replicates=replicates, warmup=0))


def _ranking(kind: str, gains: dict[str, Floats]) -> tuple[list[dict[str, Any]], list[str]]:
    """The table, and the rivals that a paired test, at 95% for all together, cannot put behind."""
    leader, *rivals = names = sorted(gains, key=lambda name: -gains[name].mean())
    rows = [
        {kind: name}
        | dict(
            zip(
                ("sensitivity", "sensitivity_low", "sensitivity_high"),
                mean_interval(gains[name]),
                strict=True,
            )
        )
        for name in names
    ]
    leads = {name: gains[leader] - gains[name] for name in rivals if len(gains[leader]) > 1}
    return rows, [
        name for name, lead in leads.items() if lead.mean() <= half_width(lead, 0.025 / len(rivals))
    ]


def arrow_method(stages: list[dict[str, Any]]) -> list[str]:
    """An arrow points downstream where a machine is blocked more than the next is starved, else upstream.

    A machine that no arrow leaves is a bottleneck, as severe as the differences on its two sides.
    """
    pulls = np.array([a["blocked"] - b["starved"] for a, b in itertools.pairwise(stages)])
    into, onward = np.append(1.0, pulls), np.append(pulls, -1.0)
    severity = np.abs(np.append(0.0, pulls)) + np.abs(np.append(pulls, 0.0))
    return [stages[j]["stage"] for j in np.argsort(-severity, kind="stable") if into[j] > 0 >= onward[j]]
