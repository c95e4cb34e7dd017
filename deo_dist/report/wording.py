"""How numbers, tables and short verdicts are written, both in the terminal and in reports."""

import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from deo_dist.runtime.budget import Reason
from deo_dist.study.metric_names import LOSSES, NUMBERS, TIMES, MetricName
from deo_dist.words import counted, in_words

if TYPE_CHECKING:
    from deo_dist.runs.records import Benchmark, Bottlenecks, Fit, Frontier, Representation
    from deo_dist.runs.result import Result, Simulation

_TABLED = (*TIMES, *LOSSES, "throughput", "utilisation")
VERDICTS: dict[str | None, str] = {"meets": "meets", "misses": "MISSES", "too close to call": "may miss"}
_SHAPES = {
    "level": "service level",
    "waited": "share that waits",
    "stay_50": "median time in system",
    "stay_90": "90th percentile of time in system",
    "wait_90": "90th percentile of wait",
    "service_90": "90th percentile of service",
}
# A benchmark's tables: the columns that people read first, with their headings.
_TRUE = {
    "case": "case",
    "method": "method",
    "rank": "mean rank",
    "meets": "meets",
    "misses": "misses",
    "missed_by": "missed by",
    "true_value": "true objective",
    "optimum": "known optimum",
    "true_gap": "true gap",
}
_SAMPLED = {
    "case": "case",
    "method": "method",
    "runs": "runs",
    "with_design": "with a design",
    "censored": "hit a limit",
    "proven": "proven",
    "value": "objective",
    "gap": "gap to best",
    "bound": "bound",
    "proven_gap": "proven gap",
}
_WORK = {
    "case": "case",
    "method": "method",
    "median_simulations_to_best": "simulations",
    "median_replications_to_best": "replications",
    "median_processor_seconds_to_best": "processor seconds",
    "median_seconds_to_best": "seconds",
    "median_seconds_to_proof": "seconds to a proof",
}
_PAIRED = {
    "case": "case",
    "method": "method",
    "reference": "against",
    "true_wins": "worse",
    "true_ties": "tied",
    "true_losses": "better",
    "true_p": "p",
    "worse_by": "on the sample, worse by",
    "replication_ratio": "times the replications",
    "processor_ratio": "times the processor seconds",
}


def figure(value: Any, digits: int = 6) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if 10**digits <= abs(value) < 1e15:
            return f"{value:,.0f}"
        return f"{value:,.{digits}g}" if abs(value) >= 10_000 else f"{value:.{digits}g}"
    return "-" if value is None else str(value)


def cell(value: Any) -> str:
    return figure(value, 4)


def with_margins(rows: list[dict[str, Any]], columns: dict[str, str]) -> list[dict[str, Any]]:
    """Return the chosen columns that are not empty, each with its interval beside it if it has one."""

    def shown(row: dict[str, Any], key: str) -> Any:
        low, high = row.get(f"{key}_low"), row.get(f"{key}_high")
        return (
            row[key]
            if low is None or low == high
            else f"{cell(row[key])} ({figure(low, 3)} to {figure(high, 3)})"
        )

    filled = {key: heading for key, heading in columns.items() if any(row[key] is not None for row in rows)}
    return [{heading: shown(row, key) for key, heading in filled.items()} for row in rows]


def bench_tables(found: "Benchmark") -> dict[str, list[dict[str, Any]]]:
    ranked = [
        {key: value for key, value in row.items() if not key.startswith(("rank_", "misses_", "missed_by_"))}
        for case in dict.fromkeys(row["case"] for row in found.by_method)
        for row in sorted(found.by_method, key=lambda row: row["rank"] or math.inf)
        if row["case"] == case and row["meets"] is not None
    ]
    return {
        "On fresh replicates, best first; means over seeds, with 95% intervals": with_margins(ranked, _TRUE),
        "On the search's own samples": with_margins(found.by_method, _SAMPLED),
        "Median work to reach the best known value (Kaplan-Meier); a dash if half the runs never did": (
            with_margins(found.by_method, _WORK)
        ),
        "Paired by seed; each ratio compares the work to reach this method's final value": with_margins(
            found.paired, _PAIRED
        ),
        "Friedman's test, which ranks the methods once in each case": _headed(found.friedman),
        "Across the cases: Wilcoxon's test for each pair, with Holm's correction": _headed(found.pairwise),
        "Tuning: the settings ranked against each other": _headed(found.by_setting),
    }


def _headed(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    kept = [key for key in (rows[0] if rows else ()) if any(row[key] is not None for row in rows)]
    return [{key.replace("_", " "): row[key] for key in kept} for row in rows]


def _misses(run: dict[str, Any]) -> bool:
    """Without validation, only a recommended design can miss, and that shows on the sample."""
    return bool(
        run["verdict"] == "misses" if run.get("verdict") else run["status"] == "unknown" and run["design"]
    )


def bench_summary(found: "Benchmark") -> list[dict[str, Any]]:
    """Return a row for each method, the best first. Problems that were used for tuning are left out."""
    from deo_dist.experiments.statistics import grouped, held_out

    rows = []
    for (method,), runs in grouped(held_out(found.by_run), "method").items():
        entered = {run["case"] for run in runs}
        cases = [row for row in found.by_method if row["method"] == method and row["case"] in entered]
        ranks = [row["rank"] for row in cases if row.get("rank")]
        rows.append(
            {
                "method": method,
                "cases": len(cases),
                "runs": len(runs),
                "mean rank": sum(ranks) / len(ranks) if ranks else None,
                "with a design": sum(row["with_design"] for row in cases),
                "proven": sum(run["status"] in ("optimal", "infeasible") for run in runs),
                "miss their target": sum(map(_misses, runs)) if ranks else None,
                "may miss it": sum(run.get("verdict") == "too close to call" for run in runs)
                if ranks
                else None,
                "failed": sum(run["status"] == "failed" for run in runs),
            }
        )
    return sorted(rows, key=lambda row: row["mean rank"] or math.inf)


def bottleneck_verdict(result: "Bottlenecks") -> str:
    def leader(name: str, tied: list[str]) -> str:
        return f"{name}, although these replicates cannot rule out {in_words(tied, 4)}" if tied else name

    verdict = (
        f"The bottleneck is {leader(result.bottleneck, result.tied)}. "
        f"The most important failure mode is {leader(result.bottleneck_mode, result.tied_modes)}. "
        "For comparison, the arrow method, a rule of thumb based on blocking and starvation, "
        f"picks {in_words(result.arrow_method)}."
    )
    if result.gain is None:
        return verdict
    least, gain = result.by_gain[0], f"{100 * result.gain:g}%"
    if least["repair_cut"] is None:
        return f"{verdict} No single mode can gain {gain}."
    cut = f"{cell(least['repair_cut'])}, at {least['mode']}"
    return f"{verdict} The smallest cut in a mean repair time that raises throughput by {gain} is {cut}."


def bottleneck_tables(result: "Bottlenecks") -> dict[str, list[dict[str, Any]]]:
    has_several_modes = len(result.by_mode) > len(result.by_machine)
    gain = {"sensitivity": "throughput gained if repairs are one time unit shorter"}
    return {
        "Machines": with_margins(result.by_machine, {"machine": "machine"} | gain),
        "Failure modes": with_margins(result.by_mode * has_several_modes, {"mode": "mode"} | gain),
        "The smallest reduction of the mean repair time that gives the gain": [
            {"mode": row["mode"], "reduction": row["repair_cut"], "as a share of the mean": row["share"]}
            for row in result.by_gain
            if row["repair_cut"] is not None
        ],
        "Shares of time": [
            {k: row[k] for k in ("stage", "working", "down", "starved", "blocked")} for row in result.by_stage
        ],
    }


def fit_verdict(result: "Fit") -> str:
    written = f"{result.study} is a {result.kind} fitted to {result.cases:,} cases, in {result.time_unit}."
    return (
        f"{written} "
        + {
            "agrees": "Simulated, it agrees with the log.",
            "disagrees": "It DISAGREES with the log, so fix it before you optimise:",
            "too little data": "There is TOO LITTLE DATA to tell whether it is right:",
        }[result.verdict]
    )


def fit_targets(result: "Fit") -> list[str]:
    """Return a sentence for each target, which the result stores as "metric: explanation"."""
    parts = (target.partition(": ") for target in result.targets)
    return [f"The log suggests a target for {metric}. {why}" for metric, _, why in parts]


def fit_tables(result: "Fit") -> dict[str, list[dict[str, Any]]]:
    """Return the tables of a fit. A cell has the logged and the simulated value, and a ! if they differ."""
    headings = {"visits": "count", "stay": "time in system", "abandoned": "unserved"} | _SHAPES

    def pivoted(rows: list[dict[str, Any]], *keys: str) -> list[dict[str, Any]]:
        columns = dict.fromkeys(headings.get(row["measure"], row["measure"]) for row in rows)
        table: dict[tuple[str, ...], dict[str, Any]] = {}
        for row in rows:
            line = table.setdefault(
                tuple(row[key] for key in keys), {key: row[key] for key in keys} | columns
            )
            digits = 7 if row["measure"] == "visits" else 3
            pair = (
                None if v is None or math.isnan(v) else round(v) if digits > 3 else v
                for v in (row["log"], row["simulated"])
            )
            shown = " / ".join(figure(value, digits) for value in pair)
            line[headings.get(row["measure"], row["measure"])] = shown + " !" * (not row["agrees"])
        return list(table.values())

    def means(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return [row for row in rows if row["measure"] not in _SHAPES]

    shapes = [row for row in result.by_station if row["measure"] in _SHAPES]
    return {
        "By station: log / simulated": pivoted(means(result.by_station), "station"),
        "Distributions: log / simulated": pivoted(shapes, "station"),
        "The end of the log, predicted from its earlier part: log / simulated": pivoted(
            means(result.held_out), "station"
        ),
        "By hour of arrival: log / simulated": pivoted(result.by_hour, "station", "hour"),
    }


def is_bad(verdict: str) -> bool:
    """Return whether a verdict should be shown in red."""
    return verdict.startswith("ERROR") or any(word in verdict for word in ("MISSES", "FAILS", "DISAGREES"))


def program_verdict(result: "Representation") -> str:
    if result.equal is None:
        return "The program was written to a file, and was not solved."
    if result.stopped:
        return f"Not checked: HiGHS was stopped ({result.stopped})."
    gaps = " and ".join(
        f"{'has no solution in that order' if gap is None else f'is off by at most {gap:.1g}'} when {sense}"
        for sense, gap in result.differences.items()
    )
    verdict = "equal" if result.equal else "DO NOT equal"
    return f"The program's {result.event_times:,} event times {verdict} the simulation's. The program {gaps}."


def whole_metrics(metrics: dict[str, Any] | None) -> dict[str, Any]:
    """Return the metrics without those of single windows, such as `wait_level@60-120`."""
    return {name: value for name, value in (metrics or {}).items() if not MetricName.parse(name).window}


def headline_metrics(result: "Simulation", named: Collection[str]) -> dict[str, float]:
    """Return the metrics that a target has `named`, and those of the others that no table shows."""

    def is_shown(name: MetricName, value: float) -> bool:
        if str(name._replace(within="", scenario="")) in named:
            return True
        if name.scenario:
            return False
        is_minor = result.by_class and (name.kind in NUMBERS or (name.place and name.kind in _TABLED))
        return not is_minor and bool(value or name.kind not in (*LOSSES, "overtime"))

    return {n: v for n, v in whole_metrics(result.metrics).items() if is_shown(MetricName.parse(n), v)}


def interval_table(result: "Result") -> list[dict[str, Any]]:
    return [
        {"metric": metric, "true value, at 95%": f"{figure(low, 5)} to {figure(high, 5)}"}
        for metric, (low, high) in whole_metrics(result.intervals).items()
    ]


def listed(design: dict[str, float] | None) -> str:
    return ",".join(map(cell, design.values())) if design else "-"


def is_confirmed(point: dict[str, Any]) -> bool:
    """Return whether a frontier's point has a confirmed design that no later test has overruled."""
    return "true_bound" in point and point["design"] is not None and point.get("verdict") != "misses"


def frontier_verdict(found: "Frontier") -> str:
    if not (points := found.points):
        return "The run stopped before the frontier had any point."
    said = "the answer is proven on this sample"
    count = sum(point["status"] in ("optimal", "infeasible") for point in points)
    if any("true_bound" in point for point in points):
        said, count = "a design was confirmed", sum(map(is_confirmed, points))
    share = f"{'all' if count == len(points) else count or 'none'} of them"
    share = "it" if count == len(points) == 1 else share
    so_far = " so far" * (found.stopped == Reason.INTERRUPTED)
    verdict = f"The frontier has {counted(len(points), 'point')}{so_far}, and {said} for {share}."
    if none := [figure(point["target"]) for point in points if point["status"] == "infeasible"]:
        verdict += f" No design is feasible at {in_words(none, 5)}."
    if stuck := [figure(point["target"]) for point in points if point.get("cannot_finish")]:
        verdict += f" The design FAILS at {in_words(stuck, 5)}: it deadlocks or overflows."
    points = [point for point in points if not point.get("cannot_finish")]
    if missed := [figure(point["target"]) for point in points if point.get("verdict") == "misses"]:
        verdict += f" On fresh replicates, the design MISSES its target at {in_words(missed, 5)}."
    if close := [figure(point["target"]) for point in points if point.get("verdict") == "too close to call"]:
        subject = "It" if missed else "On fresh replicates, the design"
        verdict += f" {subject} may miss its target at {in_words(close, 5)}."
    return verdict


def frontier_table(found: "Frontier") -> list[dict[str, Any]]:
    has_confidence = any("true_bound" in point for point in found.points)
    is_tested = any(point.get("verdict") for point in found.points)
    return [
        {
            found.varied: figure(point["target"]),
            "status": "confirmed" if is_confirmed(point) else point["status"],
            "cost": figure(point["cost"]),
            **(
                {}
                if found.objective in (None, "cost", found.metric)
                else {str(found.objective): figure(point["value"])}
            ),
            "reached": figure(point["reached"]),
            **({"on fresh replicates": VERDICTS.get(point["verdict"])} if is_tested else {}),
            "bound": figure(point.get("true_bound") if has_confidence else point["bound"]),
            "simulations": point["simulations"],
            "design": listed(point["design"]),
        }
        for point in found.points
    ]
