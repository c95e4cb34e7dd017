"""Output for the terminal. Results go to standard output; progress and errors to standard error."""

import shlex
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from deo_dist.report.wording import (
    bench_summary,
    bench_tables,
    bottleneck_tables,
    bottleneck_verdict,
    cell,
    figure,
    fit_tables,
    fit_targets,
    fit_verdict,
    frontier_table,
    frontier_verdict,
    headline_metrics,
    interval_table,
    is_bad,
    program_verdict,
)
from deo_dist.runtime.budget import Reason
from deo_dist.words import counted

if TYPE_CHECKING:
    import rich.progress

    from deo_dist.commands.inspect import Inspection
    from deo_dist.report.units import Units
    from deo_dist.runs.records import (
        Benchmark,
        Bottlenecks,
        Comparison,
        Fit,
        Frontier,
        Representation,
        Validation,
        Verification,
    )
    from deo_dist.runs.result import Record, Result, Simulation
    from deo_dist.solving.history import Progress

_MOST_ROWS = 72
_SCREEN = 16  # rows of tables, which with their headings fill one

# Users' names and paths must never be read as markup.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def table(rows: list[dict[str, Any]]) -> None:
    if not rows:
        return
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in rows[0]:
        textual = any(isinstance(row[name], str) for row in rows)
        shown.add_column(Text(name), justify="left" if textual else "right", overflow="fold")
    for row in rows:
        shown.add_row(*(Text(cell(value)) for value in row.values()))
    (out if out.is_terminal else Console(width=1000)).print(shown, soft_wrap=False, crop=False)


def tables(by_title: dict[str, list[dict[str, Any]]]) -> None:
    for title, rows in by_title.items():
        if rows:
            out.print(f"{title}:")
            table(rows)


@contextmanager
def live_progress() -> Iterator[Callable[["Progress"], None]]:
    """Show progress in a line that updates in place, or without a terminal in a new line every 5 seconds."""
    printed = -10.0

    def show(now: "Progress") -> None:
        nonlocal printed
        low, high = now.lower_bound, now.upper_bound
        gap = f"{(high - low) / abs(high):.1%}" if low is not None and high else "-"
        line = (
            f"{now.seconds:6.1f} s  bounds {figure(low)} to {figure(high)}  gap {gap}  "
            f"{counted(now.simulations, 'simulation')}, "
            f"{now.simulations / max(now.seconds, 1e-3):,.0f} a second"
        )
        if err.is_terminal:
            status.update(Text(line))
        elif now.seconds - printed >= 5:
            printed = now.seconds
            err.print(line)

    with err.status("Starting") as status:
        yield show


def _units(record: "Record") -> "Units":
    from deo_dist.report.briefing import study_of
    from deo_dist.report.units import Units

    return Units(study_of(record))


def design(simulation: "Simulation") -> None:
    from deo_dist.report.briefing import study_of, worst_windows, written_metrics
    from deo_dist.report.rota import Rota

    rows, study = simulation.by_stage, study_of(simulation)
    table(rows)
    table((rota := Rota(simulation, study)).shifts())
    listed = {
        f"{row['stage']}.{key}" for row in rows for key in ("servers", "buffer_after", "queue") if key in row
    }
    listed |= rota.decisions
    table(
        [
            {"decision": name, "value": v}
            for name, v in (simulation.design or {}).items()
            if name not in listed
        ]
    )
    table(simulation.by_class if len(simulation.by_class) > 1 else [])
    table(worst_windows(simulation, study))
    if simulation.metrics:
        out.print(
            "  ".join(
                f"{name} {figure(value)}"
                for name, value in headline_metrics(simulation, written_metrics(study)).items()
            )
        )


def show_notes(record: "Record", notes: Sequence[str] | None = None) -> None:
    from deo_dist.report.notices import notices

    warnings, details = notices(record.notes if notes is None else notes, _units(record))
    for note in warnings:
        out.print(f"Warning: {note}", style="yellow")
    if details:
        out.print("Details:", style="dim")
    for note in details:
        out.print(f"  {note}", style="dim")


def _headline(verdict: str) -> None:
    out.print(verdict, style="bold red" if is_bad(verdict) else "bold")


def footer(record: "Record", notes: Sequence[str] | None = None) -> None:
    show_notes(record, notes)
    out.print(
        f"Saved in {record.run_dir}" + ("; `deo ui` shows it in MLflow." if record.mlflow_run_id else ".")
    )


def simulation(result: "Simulation") -> None:
    from deo_dist.report.briefing import missed_on_sample, study_of
    from deo_dist.report.validations import simulation_verdict

    _headline(simulation_verdict(result, study_of(result)))
    for finding in missed_on_sample(result, study_of(result)):
        out.print(finding)
    design(result)
    footer(result)


def solution(result: "Result") -> None:
    from deo_dist.report.briefing import Briefing, study_of
    from deo_dist.report.validations import confirmation_tables

    briefing = Briefing(result, study_of(result))
    result = briefing.result
    _headline(briefing.verdict)
    design(result)
    for finding in briefing.findings:
        out.print(finding)
    judged = {row["metric"] for row in result.by_limit}
    others = [row for row in interval_table(result) if row["metric"] not in judged][:6]
    if result.interval_replicates and others and not result.confirmation:
        ranges = [f"{row['metric']} {row['true value, at 95%']}" for row in others]
        basis = f"{result.interval_replicates} fresh replicates, at {100 * briefing.confidence:g}% confidence"
        out.print(f"Over the whole run, on {basis}: {', '.join(ranges)}")
    tables(confirmation_tables(result, _units(result)))
    reused = f" and reused {result.reused:,}" if result.reused else ""
    count = counted(result.simulations, "simulation")
    out.print(f"The search took {count}{reused}, in {result.seconds['search']:.1f} s.")
    folder = shlex.quote(result.run_dir)
    if result.details.get("every_design_tried") and result.stopped != Reason.INTERRUPTED:
        out.print(f"The search tried every design before it reached its {result.stopped}.")
    elif result.stopped:
        out.print(f"The run stopped early ({result.stopped}). To continue: deo resume {folder}")
    if result.design and result.interval_replicates and not result.confirmation:
        out.print(f"To test the design on more fresh replicates: deo validate {folder}")
    footer(result, briefing.notes)


def verification(result: "Verification") -> None:
    if result.valid:
        out.print(f"Verified: {result.reason}.", style="bold")
        if result.compared:
            out.print(result.compared)
        out.print(f"These fields of result.json were not checked: {', '.join(result.unchecked)}.")
    elif result.conclusive:
        err.print(f"Not verified: {result.reason}.", style="bold red")
    else:
        err.print(f"Could not check: {result.reason}. That does not make the proof wrong.", style="bold")
    for note in result.notes:
        (out if result.valid else err).print(note, style="yellow")


@contextmanager
def progress_bar(items: str = "runs") -> Iterator["_Bar"]:
    from rich.progress import BarColumn, MofNCompleteColumn, Progress

    columns = items, BarColumn(), MofNCompleteColumn(), "{task.description}"
    with Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as progress:
        yield _Bar(progress, items)


class _Bar:
    """Shows a count and the time left. Without a terminal, it prints a line every ten seconds."""

    def __init__(self, progress: "rich.progress.Progress", items: str) -> None:
        self._progress, self._items = progress, items
        self._task = progress.add_task("", total=None)
        self._printed = 0.0
        self._has_estimates = items == "runs"

    def __call__(self, done: int, total: int) -> None:
        self._progress.update(self._task, completed=done, total=total)
        if self._has_estimates:
            self._print()
        else:  # the items take about equally long
            self.expect(self._progress.tasks[0].time_remaining, 0)

    def expect(self, seconds: float | None, guessed: int) -> None:
        if guessed and not self._progress.tasks[0].completed:
            seconds = None  # the first run's pace includes its start-up, and says little about the others
        left = "time left not known yet" if seconds is None else f"about {_duration(seconds)} left"
        if guessed and seconds is not None:
            left += f", which is a rough guess: {guessed:,} of the runs cannot be timed yet"
        self._progress.update(self._task, description=left)
        self._print()

    def _print(self) -> None:
        task = self._progress.tasks[0]
        if not err.is_terminal and (elapsed := task.elapsed or 0) - self._printed > 10:
            self._printed = elapsed
            err.print(f"{task.completed} of {task.total} {self._items}, {task.description}".rstrip(", "))


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def benchmark(result: "Benchmark") -> None:
    if not result.run_dir:
        from deo_dist.experiments.reuse import UNDECIDED

        hidden = ("case", "why_not")
        table([{key: value for key, value in row.items() if key not in hidden} for row in result.by_run])
        reasons = Counter((row["method"], row["why_not"]) for row in result.by_run if row.get("why_not"))
        for (method, reason), count in reasons.items():
            out.print(
                f"{'Not decided' if reason == UNDECIDED else 'Not reused'}, {count:,} of {method}: {reason}."
            )
        out.print("\n".join([*result.notes, f"{len(result.by_run):,} runs."]))
        return
    shown, verdict = bench_tables(result), result.verdict
    if sum(map(len, shown.values())) > _SCREEN:
        shown = {"By method, over the cases that it entered": bench_summary(result)}
        from deo_dist.experiments.tuning import tuning_in_words

        short = [each for each in verdict[:-1] if len(each) < 200 or each.startswith("ERROR")]
        verdict = list(
            dict.fromkeys([verdict[0], *short[:3], *tuning_in_words(result.by_setting), verdict[-1]])
        )
        verdict.append(f"For the results of each case, run: deo report {shlex.quote(result.run_dir)}")
    _headline(verdict[0])
    tables(shown)
    out.print("\n".join(verdict[1:]))
    if result.stopped:
        out.print(f"The benchmark stopped early. To continue: deo resume {shlex.quote(result.run_dir)}")
    footer(result)
    if result.mlflow_link:
        out.print(f"MLflow compares the methods' bounds on the first sample: {result.mlflow_link}")


def bottlenecks(result: "Bottlenecks") -> None:
    out.print(bottleneck_verdict(result), style="bold")
    tables(bottleneck_tables(result))
    footer(result)


def comparison(result: "Comparison") -> None:
    from deo_dist.report.briefing import study_of
    from deo_dist.report.side_by_side import SideBySide

    shown = SideBySide(result, study_of(result))
    out.print(" ".join(shown.verdict()), style="bold")
    tables({title: rows[:_MOST_ROWS] for title, rows in list(shown.tables().items())[:3]})
    footer(result)


def inspection(found: "Inspection") -> None:
    out.print(f"{found.file}: {found.rows:,} rows, {counted(len(found.columns), 'column')}.", style="bold")
    for each in found.summaries:
        if each.problem:
            out.print(f"\n{each.column}: not read; {each.problem}", style="dim")
            if each.values:
                out.print("  " + ", ".join(f"{value[:40]} ({count:,})" for value, count in each.values))
            continue
        out.print(
            f"\n{each.column}: {each.count:,} values, in {each.unit or 'the unit of the file'}", style="bold"
        )
        figures = {name: getattr(each, name) for name in ("mean", "sd", "least", "median", "most", "zeros")}
        out.print("  " + "  ".join(f"{k} {figure(v, 7)}" for k, v in figures.items() if v is not None))
        tallest = max(height for _, height in each.histogram)
        for begins, height in each.histogram:
            out.print(f"  {figure(begins, 4):>10} {'#' * round(40 * height / tallest)} {figure(height)}")
        out.print(f"  {each.study_line}")
        if each.fit_distance is not None:
            quality = "poor, so prefer the data" if each.fit_distance > 0.1 else "the best fit"
            out.print(f"  {each.fit}  # {quality}: Kolmogorov-Smirnov distance {each.fit_distance:.3f}")
    for note in found.notes:
        out.print(note, style="yellow")


def fitted(result: "Fit") -> None:
    from deo_dist.study.fitted import MOST_REASONS

    _headline(fit_verdict(result))
    reasons = result.disagreements + result.lacking
    for each in reasons[:MOST_REASONS]:
        out.print(f"  - {each}", style="bold red")
    if len(reasons) > MOST_REASONS:
        out.print(f"  The report has {len(reasons) - MOST_REASONS} more.")
    title, rows = next(iter(fit_tables(result).items()))
    if rows:
        out.print(f"{title}:")
        table(rows[:_MOST_ROWS])
    for sentence in fit_targets(result):
        out.print(sentence)
    if rows:
        out.print(f"More comparisons and figures are in {result.run_dir}/report.html.")
    footer(result)


def program(result: "Representation") -> None:
    out.print(f"Wrote {result.file}: {result.rows:,} rows and {result.columns:,} columns.")
    if result.equal is not None:
        out.print(program_verdict(result), style="bold")
    footer(result)


def validation(result: "Validation") -> None:
    from deo_dist.report.briefing import tested_design
    from deo_dist.report.validations import (
        hidden_windows,
        limits_to_show,
        metric_table,
        validation_verdict,
        verdict_table,
    )

    units, limits = _units(result), limits_to_show(result)
    _headline(validation_verdict(result, units))
    for sentence in tested_design(result):
        out.print(sentence)
    table(verdict_table(limits, units))
    for sentence in hidden_windows(limits):
        out.print(sentence)
    table(metric_table(result))
    if result.verdict not in ("meets", None) and limits:
        out.print("`deo solve --confidence 0.95` finds a design that fresh replicates confirm.")
    footer(result)


def frontier(result: "Frontier") -> None:
    from deo_dist.report.evidence import with_verdicts

    result = with_verdicts(result)
    _headline(frontier_verdict(result))
    table(frontier_table(result))
    simulations = counted(result.simulations, "simulation")
    out.print(f"It took {simulations}. The plot is in report.html, and the table is in frontier.csv.")
    if result.stopped:
        out.print(
            f"The run stopped early ({result.stopped}). To continue: deo resume {shlex.quote(result.run_dir)}"
        )
    footer(result)
