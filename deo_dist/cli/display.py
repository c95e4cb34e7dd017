"""What the terminal shows. Results go to standard output; progress and errors to standard error."""

import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from deo_dist.commands.run import Progress
    from deo_dist.commands.verify import Verification
    from deo_dist.runs.result import Record, Result, Simulation

# Users' names and paths must never be read as markup.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def figure(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:.6g}"
    return "-" if value is None else str(value)


def table(rows: list[dict[str, Any]]) -> None:
    if not rows:
        return
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in rows[0]:
        textual = any(isinstance(row[name], str) for row in rows)
        shown.add_column(Text(name), justify="left" if textual else "right", overflow="fold")
    for row in rows:
        shown.add_row(
            *(Text(f"{v:.4g}" if isinstance(v, float) and abs(v) < 100 else figure(v)) for v in row.values())
        )
    out.print(shown, width=None if out.is_terminal else 200, soft_wrap=False, crop=False)


@contextmanager
def live_progress() -> Iterator[Callable[["Progress"], None]]:
    """A line that updates in place on a terminal; elsewhere, a new line every few seconds."""
    printed = -10.0

    def show(now: "Progress") -> None:
        nonlocal printed
        low, high = now.lower_bound, now.upper_bound
        gap = f"{(high - low) / abs(high):.1%}" if low is not None and high else "-"
        line = (
            f"{now.seconds:6.1f} s  bounds {figure(low)} to {figure(high)}  gap {gap}  "
            f"{now.simulations:,} simulations, {now.simulations / max(now.seconds, 1e-3):,.0f} a second"
        )
        if err.is_terminal:
            status.update(Text(line))
        elif now.seconds - printed >= 5:
            printed = now.seconds
            err.print(line)

    with err.status("Starting") as status:
        yield show


def design(simulation: "Simulation") -> None:
    rows = simulation.by_stage
    table(rows)
    listed = {f"{row['stage']}.{key}" for row in rows for key in row}
    table(
        [
            {"decision": name, "value": v}
            for name, v in (simulation.design or {}).items()
            if name not in listed
        ]
    )
    if simulation.metrics:
        out.print("  ".join(f"{name} {figure(value)}" for name, value in simulation.metrics.items()))


def footer(record: "Record") -> None:
    for note in record.notes:
        out.print(note, style="yellow")
    out.print(
        f"Saved in {record.run_dir}" + ("; `deo ui` shows it in MLflow." if record.mlflow_run_id else ".")
    )


def simulation(result: "Simulation") -> None:
    verdict = {
        True: "; it meets the study's constraints",
        False: "; it misses the study's constraints",
        None: "",
    }
    out.print(f"Simulated a design of cost {figure(result.cost)}{verdict[result.feasible]}.", style="bold")
    design(result)
    footer(result)


def solution(result: "Result") -> None:
    maximised = result.objective != "cost"
    found = f"cost {figure(result.cost)}"
    if maximised and result.metrics:
        found = f"{result.objective} {figure(result.metrics[result.objective])} at {found}"
    bound = result.upper_bound if maximised else result.lower_bound
    limit = "" if bound is None else f"; no design does better than {figure(bound)}"
    headline = {
        "optimal": f"Optimal: {found}, proven on this sample.",
        "feasible": f"Feasible: {found}, not proven optimal{limit}.",
        "infeasible": "Infeasible: no design meets the target on this sample.",
        "unknown": f"No feasible design was found{limit}.",
    }
    out.print(headline[result.status], style="bold")
    design(result)
    reused = f" and {result.reused:,} reused" if result.reused else ""
    out.print(f"{result.simulations:,} simulations{reused} in {result.seconds['search']:.1f} s of search.")
    folder = shlex.quote(result.run_dir)
    if result.stopped:
        out.print(f"Stopped early ({result.stopped}). To go on: deo resume {folder}")
    footer(result)


def verification(result: "Verification") -> None:
    if result.valid:
        out.print(f"Verified: {result.reason}.", style="bold")
    else:
        err.print(f"Not verified: {result.reason}.", style="bold red")
