"""`deo bottleneck`: which repairs hold back the throughput most."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq

from deo_dist.errors import InputError
from deo_dist.inputs.loading import pinned
from deo_dist.numerics.arrays import Floats
from deo_dist.problem import Problem
from deo_dist.requests import Describe, with_gradient
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Bottlenecks
from deo_dist.runs.tracking import Tracker
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.solving.designs import given_values, pin
from deo_dist.solving.session import AnyStudy, placement, read_study, session
from deo_dist.statistics.intervals import half_width, mean_interval
from deo_dist.study.files import AnyPath
from deo_dist.study.line_as_network import beyond_a_line
from deo_dist.study.schema import Study


@pinned()
def bottleneck(
    study: AnyStudy,
    design: Mapping[str, float] | None = None,
    *,
    buffers: Sequence[int] | None = None,
    replicates: int | None = None,
    gain: float | None = None,
    workers: int | None = None,
    address: str | None = None,
    change: Mapping[str, Any] | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
) -> Bottlenecks:
    """Rank a line's machines and failure modes by the throughput that shorter repairs would gain.

    Args:
        study: A `Study`, the path of a study file, or a dict. It must be a line with failures.
        design: The servers and buffers of the line, by name.
        buffers: The buffer places after each stage but the last.
        replicates: The number of replicates. The default is the study's number, but at least 10.
        gain: A share of the throughput, such as 0.001. If it is given, the result also has the smallest cut
            in each mode's mean repair time that raises the throughput by this share.
        workers: The number of Ray actors, or 0 to run in this process.
        address: The address of an existing Ray cluster.
        change: Fields of the study to set, by their dotted paths.
        seed: A seed that replaces the study's.
        out: The run's folder. By default a new one is made under runs/.
        track: Whether to log the run to MLflow.
    """
    if gain is not None and not 0 < gain < math.inf:
        raise InputError(f"gain is a share of the throughput and must be above 0, not {gain:g}")
    where = placement(workers, address)
    study, source = read_study(study, seed, change=change)
    problem = _probing(study, given_values(study, design, None, buffers), replicates)
    folder = RunFolder.create(out, "bottleneck", problem.study.table(), source, settings={"workers": workers})
    with session(folder, where, Tracker(track)) as current:
        with current.pool() as pool:
            pool.load(problem.model)
            evaluator = Evaluator(problem, pool, Ledger(interrupted=current.interruption.is_requested))
            outcome = evaluator.answer(with_gradient(problem), problem.bottom)
            tables = evaluator.answer(Describe(), problem.bottom).tables
            by_gain = _least_cuts(evaluator, tables["by_mode"], gain) if gain else []
        assert outcome.slopes is not None
        # Each mode's repairs are scaled towards zero, so a unit of reduction is one mean repair.
        gains, modes, by_stage = outcome.slopes[:, 0], tables["by_mode"], tables["by_stage"]
        by_mode, tied_modes = _ranking(
            "mode", {mode["mode"]: gains[:, k] / (mode["repair"] or 1) for k, mode in enumerate(modes)}
        )
        by_machine, tied = _ranking(
            "machine", {row["stage"]: _machine_gain(row["stage"], modes, gains) for row in by_stage}
        )
        notes = []
        if study.sample.warmup:
            notes.append("The study's warm-up is not used: the ranking is for the whole run.")
        if problem.replicates == 1:
            notes.append("With one replicate there are no intervals, and no test of ties.")
        if tied or tied_modes:
            notes.append(
                "The test for a tie allows for all the comparisons with the leader, so it can find a tie "
                "between intervals that do not overlap. Use more `--replicates` to settle it."
            )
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
                gain=gain,
                by_gain=by_gain,
                metrics={"throughput": outcome.metrics["throughput"]},
                simulations=len(evaluator.outcomes),
                seconds={"simulation": evaluator.ledger.timed["simulation"]},
                notes=notes,
            )
        )


def _probing(study: Study, values: dict[str, float], replicates: int | None) -> Problem:
    """Return the problem in which the line's decisions are fixed and every failure mode has a reduction."""
    if not study.line or not any(stage.failure for stage in study.line.stage):
        raise InputError("bottleneck ranks repairs, so it needs a line with a [[line.stage.failure]]")
    if reduced := [name for name in values if not name.endswith((".servers", ".buffer_after"))]:
        raise InputError(f"bottleneck takes servers and buffers, not {reduced[0]!r}")
    table = study.table() | {"constraint": [], "scenario": []}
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
        replicates = max(study.sample.replicates, 10) if plain.random else 1
    keys = {"line": table["line"] | {"stage": stages}, "objective": {"maximize": "throughput", "budget": 0}}
    probing = Study(**table | keys).with_sample(replicates=replicates, warmup=0)
    if feature := beyond_a_line(probing):
        raise InputError(f"bottleneck needs a line of single machines, and does not take {feature}")
    return Problem(probing)


def _least_cuts(evaluator: Evaluator, modes: list[dict[str, Any]], gain: float) -> list[dict[str, Any]]:
    """Return the smallest cut in each mode's repair time that raises the throughput by the share `gain`.

    These are Zhang and Matta's equations 32 to 34. Only one mode is cut at a time, so each cut is found by
    root-finding in one variable.
    """
    none = evaluator.problem.bottom
    wanted = (1 + gain) * evaluator.result(none).metrics["throughput"]

    def surplus(share: float, k: int) -> float:
        return evaluator.result((*none[:k], share, *none[k + 1 :])).metrics["throughput"] - wanted

    rows = []
    for k, mode in enumerate(modes):
        share = brentq(surplus, 0.0, 1.0, args=(k,), rtol=1e-6) if surplus(1.0, k) >= 0 else None
        rows.append({"mode": mode["mode"], "repair_cut": share and share * mode["repair"], "share": share})
    return sorted(rows, key=lambda row: row["repair_cut"] or math.inf)


def _machine_gain(stage: str, modes: list[dict[str, Any]], gains: Floats) -> Floats:
    """Return each replicate's gain from taking one unit of time off the machine's mean repair time."""
    own = [k for k, mode in enumerate(modes) if mode["stage"] == stage]
    failures = sum(modes[k]["failures"] for k in own)
    repair = sum(modes[k]["repair"] * modes[k]["failures"] for k in own) / failures if failures else 0.0
    return np.asarray(gains[:, own].sum(axis=1) / (repair or 1))


def _ranking(kind: str, gains: dict[str, Floats]) -> tuple[list[dict[str, Any]], list[str]]:
    """Return the ranking, and the rivals that tie with the leader in paired tests at a joint 95% level."""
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
    """Return the bottleneck machines by the arrow method, the most severe first.

    An arrow points downstream where a machine is blocked more than the next is starved, and otherwise
    upstream. A machine that no arrow leaves is a bottleneck. Its severity is the sum of the differences on
    its two sides.
    """
    pulls = np.array([a["blocked"] - b["starved"] for a, b in itertools.pairwise(stages)])
    into, onward = np.append(1.0, pulls), np.append(pulls, -1.0)
    severity = np.abs(np.append(0.0, pulls)) + np.abs(np.append(pulls, 0.0))
    return [stages[j]["stage"] for j in np.argsort(-severity, kind="stable") if into[j] > 0 >= onward[j]]
