"""The commands, their options and their exit codes. The library is imported only once one is chosen."""

import atexit
import gc
import io
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer
from typer import Argument, Option

import deo_dist as deo
from deo_dist.cli import display
from deo_dist.cli import options as opt
from deo_dist.cli.options import ReadingOptions, RowFilters
from deo_dist.errors import DeoError, InputError
from deo_dist.runtime.budget import Reason

if TYPE_CHECKING:
    from deo_dist.runs.result import Record

Reported = TypeVar("Reported", bound="Record")

app = typer.Typer(
    help="Find the cheapest servers, buffers or downtime reductions by simulation, with a proof.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "warning: " * (record.levelno >= logging.WARNING) + super().format(record)


def _version(wanted: bool) -> None:
    if wanted:
        print(deo.__version__)
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.getLogger("deo_dist").setLevel(logging.INFO)
    logging.getLogger("deo_dist").handlers = [handler]
    logging.getLogger("deo_dist").propagate = False


def _report(work: Callable[[], Reported], show: Callable[[Any], None], as_json: bool) -> None:
    """Run a command, print its result even if it is interrupted, and exit with the right code."""
    from deo_dist.runs.storage import to_json
    from deo_dist.runtime.output import stdout_to_stderr

    record: Record
    try:
        with stdout_to_stderr():  # a user's model may print
            record = work()
    except deo.Interrupted as interruption:
        record = interruption.result
    if as_json:
        print(to_json(record.to_dict()))
    else:
        show(record)
    sys.stdout.flush()  # after Ctrl-C, the process may still have to wait for Ray
    raise typer.Exit(130 if record.stopped == Reason.INTERRUPTED else record.exit_code)


@app.command(rich_help_panel="Optimise")
def solve(
    study: opt.StudyFile,
    method: opt.Method = "deo",
    option: opt.MethodOptions = None,
    time_limit: opt.TimeLimit = None,
    max_simulations: opt.MaxSimulations = None,
    max_replications: opt.MaxReplications = None,
    gap: opt.Gap = 0.0,
    confidence: opt.Confidence = None,
    tolerance: opt.Tolerance = None,
    start: Annotated[
        str | None,
        Option(metavar="DESIGN", help="Start from this named design, or from the design in a run's folder."),
    ] = None,
    workers: opt.Workers = None,
    address: opt.Address = None,
    change: opt.Change = None,
    seed: opt.Seed = None,
    out: opt.Out = None,
    no_track: opt.NoTrack = False,
    json: opt.Json = False,
) -> None:
    """Find the best design."""

    def work() -> "deo.Result":
        from deo_dist.runs.tracking import start_writer

        if not no_track:
            start_writer()
        with display.live_progress() as progress:
            return deo.solve(
                study,
                change=opt.assignments("--change", change),
                method=method,
                options=opt.assignments("--option", option),
                time_limit=time_limit,
                max_simulations=max_simulations,
                max_replications=max_replications,
                gap=gap,
                confidence=confidence,
                tolerance=tolerance,
                start=start,
                workers=workers,
                address=address,
                seed=seed,
                out=out,
                track=not no_track,
                progress=progress,
            )

    _report(work, display.solution, json)


@app.command(rich_help_panel="Optimise")
def simulate(
    study: opt.StudyFile,
    design: Annotated[
        str | None, Option(metavar="NAME", help="A named design of the study, or a run's folder.")
    ] = None,
    servers: opt.Servers = None,
    buffers: opt.Buffers = None,
    values: opt.Set = None,
    event_log: Annotated[
        Path | None,
        Option(help="A CSV file for the events of the first replicate (network and event models)."),
    ] = None,
    workers: opt.Workers = None,
    address: opt.Address = None,
    change: opt.Change = None,
    seed: opt.Seed = None,
    out: opt.Out = None,
    no_track: opt.NoTrack = False,
    json: opt.Json = False,
) -> None:
    """Evaluate one design."""

    def work() -> "deo.Simulation":
        if design is not None and (values or servers or buffers):
            raise InputError("give either --design, or values with --set, --servers and --buffers")
        return deo.simulate(
            study,
            opt.assignments("--set", values) if design is None else design,
            change=opt.assignments("--change", change),
            servers=opt.number_list("--servers", servers),
            buffers=opt.number_list("--buffers", buffers),
            event_log=event_log,
            workers=workers,
            address=address,
            seed=seed,
            out=out,
            track=not no_track,
        )

    _report(work, display.simulation, json)


@app.command(rich_help_panel="Optimise")
def compare(
    study: opt.StudyFile,
    runs: Annotated[list[Path] | None, Argument(help="Run folders whose designs to compare too.")] = None,
    replicates: Annotated[
        int | None,
        Option(help="The number of fresh replicates.", show_default="30, or as many as a verdict needs"),
    ] = None,
    confidence: Annotated[float, Option(metavar="P", help="The confidence level of each interval.")] = 0.95,
    workers: opt.Workers = None,
    address: opt.Address = None,
    change: opt.Change = None,
    seed: opt.Seed = None,
    out: opt.Out = None,
    no_track: opt.NoTrack = False,
    json: opt.Json = False,
) -> None:
    """Compare the study's named designs and the designs of runs, on the same fresh replicates."""
    keys: dict[str, Any] = {"workers": workers, "address": address, "seed": seed, "out": out}
    keys |= {"replicates": replicates, "confidence": confidence, "track": not no_track}
    keys["change"] = opt.assignments("--change", change)
    _report(lambda: deo.compare(study, *runs or (), **keys), display.comparison, json)


@app.command(rich_help_panel="Research")
def bench(
    experiment: Annotated[
        Path, Argument(help="An experiment file (TOML), or a suite: `suite`, `simopt-suite`.")
    ],
    method: Annotated[
        list[str] | None, Option(help="Another method to run: a built-in name, or module:Class.")
    ] = None,
    extend: Annotated[
        Path | None, Option(metavar="DIR", help="Add the missing runs to this existing benchmark.")
    ] = None,
    reuse: Annotated[
        list[Path] | None, Option(metavar="DIR", help="Copy runs with identical inputs from this benchmark.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="List the runs without running them.")] = False,
    workers: opt.Workers = None,
    address: opt.Address = None,
    seed: opt.Seed = None,
    out: opt.Out = None,
    no_track: opt.NoTrack = False,
    json: opt.Json = False,
) -> None:
    """Run every combination of factors, methods and seeds, and compare the methods."""

    def work() -> "Record":
        with display.progress_bar() as progress:
            keys: dict[str, Any] = {"workers": workers, "address": address, "seed": seed, "out": out}
            keys |= {"methods": method or (), "extend": extend, "reuse": reuse or ()}
            return deo.bench(experiment, dry_run=dry_run, track=not no_track, progress=progress, **keys)

    _report(work, display.benchmark, json)


@app.command(rich_help_panel="Optimise")
def resume(
    folder: opt.Folder,
    time_limit: opt.TimeLimit = None,
    max_simulations: opt.MaxSimulations = None,
    max_replications: opt.MaxReplications = None,
    workers: opt.Workers = None,
    address: opt.Address = None,
    stored_code: opt.StoredCode = False,
    no_track: opt.NoTrack = False,
    json: opt.Json = False,
) -> None:
    """Continue a solve, bench or frontier. Limits given here apply only to the new work."""
    from deo_dist.runs.folder import RunFolder

    command = RunFolder(folder).info["command"]

    def work() -> "Record":
        with display.progress_bar() if command == "bench" else display.live_progress() as progress:
            keys: dict[str, Any] = {"workers": workers, "address": address, "progress": progress}
            return deo.resume(
                folder,
                time_limit=time_limit,
                max_simulations=max_simulations,
                max_replications=max_replications,
                track=not no_track,
                stored_code=stored_code,
                **keys,
            )

    shows: dict[str, Any] = {"bench": display.benchmark, "frontier": display.frontier}
    _report(work, shows.get(command, display.solution), json)


@app.command(rich_help_panel="Check and report")
def validate(
    folder: opt.Folder,
    replicates: Annotated[
        int | None,
        Option(
            help="The number of fresh replicates.", show_default="30, or as many as skew and rare events need"
        ),
    ] = None,
    confidence: Annotated[float, Option(metavar="P", help="The confidence level of each interval.")] = 0.95,
    workers: opt.Workers = None,
    address: opt.Address = None,
    seed: opt.Seed = None,
    out: Annotated[Path | None, Option(help="The folder for validation.json.", show_default="DIR")] = None,
    stored_code: opt.StoredCode = False,
    no_track: opt.NoTrack = False,
    json: opt.Json = False,
) -> None:
    """Test a run's design on fresh replicates."""
    keys: dict[str, Any] = {"workers": workers, "address": address, "seed": seed, "out": out}
    keys |= {"replicates": replicates, "confidence": confidence, "track": not no_track}
    _report(
        lambda: deo.validate(folder, stored_code=stored_code, **keys),
        display.validation,
        json,
    )


@app.command(rich_help_panel="Optimise")
def frontier(
    study: opt.StudyFile,
    targets: Annotated[
        str | None, Option(metavar="90,95,100", help="The limits or budgets to solve for.")
    ] = None,
    points: Annotated[int, Option(help="The number of points, if --targets is not given.")] = 10,
    constraint: Annotated[
        int | None,
        Option(
            help="The constraint whose limit varies, counted from 1.", show_default="the budget, or else 1"
        ),
    ] = None,
    method: opt.Method = "deo",
    option: opt.MethodOptions = None,
    time_limit: opt.TimeLimit = None,
    max_simulations: opt.MaxSimulations = None,
    max_replications: opt.MaxReplications = None,
    gap: opt.Gap = 0.0,
    confidence: opt.Confidence = None,
    tolerance: opt.Tolerance = None,
    workers: opt.Workers = None,
    address: opt.Address = None,
    change: opt.Change = None,
    seed: opt.Seed = None,
    out: opt.Out = None,
    no_track: opt.NoTrack = False,
    json: opt.Json = False,
) -> None:
    """Trace cost against target, or throughput against budget. Limits on work apply to each point."""

    def work() -> "Record":
        keys: dict[str, Any] = {"workers": workers, "address": address, "seed": seed, "out": out}
        keys |= {"targets": opt.number_list("--targets", targets, float), "points": points}
        keys |= {"method": method, "options": opt.assignments("--option", option), "gap": gap}
        keys |= {
            "time_limit": time_limit,
            "max_simulations": max_simulations,
            "max_replications": max_replications,
            "confidence": confidence,
            "tolerance": tolerance,
            "track": not no_track,
        }
        with display.live_progress() as progress:
            return deo.frontier(
                study,
                change=opt.assignments("--change", change),
                constraint=constraint,
                progress=progress,
                **keys,
            )

    _report(work, display.frontier, json)


@app.command(rich_help_panel="Optimise")
def bottleneck(
    study: opt.StudyFile,
    buffers: opt.Buffers = None,
    values: opt.Set = None,
    replicates: Annotated[
        int | None, Option(help="The number of replicates.", show_default="at least 10")
    ] = None,
    gain: Annotated[
        float | None,
        Option(
            help="Also find the smallest cut in each mode's repair time that adds this share of throughput."
        ),
    ] = None,
    workers: opt.Workers = None,
    address: opt.Address = None,
    change: opt.Change = None,
    seed: opt.Seed = None,
    out: opt.Out = None,
    no_track: opt.NoTrack = False,
    json: opt.Json = False,
) -> None:
    """Rank machines and failure modes by the throughput that shorter repairs would gain."""

    def work() -> "Record":
        keys: dict[str, Any] = {"workers": workers, "address": address, "seed": seed, "out": out}
        keys |= {"buffers": opt.number_list("--buffers", buffers), "replicates": replicates, "gain": gain}
        return deo.bottleneck(
            study,
            opt.assignments("--set", values),
            change=opt.assignments("--change", change),
            track=not no_track,
            **keys,
        )

    _report(work, display.bottlenecks, json)


@app.command(rich_help_panel="Research")
def mpr(
    study: opt.StudyFile,
    check: Annotated[
        bool, Option("--check", help="Solve the program, and exit 1 if it differs from the simulation.")
    ] = False,
    file: Annotated[
        Path | None, Option(help="An .lp or .mps file.", show_default="model.lp in the run's folder")
    ] = None,
    jobs: Annotated[int | None, Option(help="Replaces the study's number of jobs.")] = None,
    values: opt.Set = None,
    time_limit: Annotated[float, Option(metavar="S", min=0, help="The seconds that --check may take.")] = 600,
    workers: Annotated[int | None, Option(hidden=True)] = None,  # accepted, but one short run needs no Ray
    address: Annotated[str | None, Option(hidden=True)] = None,
    change: opt.Change = None,
    seed: opt.Seed = None,
    out: opt.Out = None,
    no_track: opt.NoTrack = False,
    json: opt.Json = False,
) -> None:
    """Write the simulation of one design as a mathematical program."""
    keys: dict[str, Any] = {
        "file": file,
        "check": check,
        "jobs": jobs,
        "time_limit": time_limit,
        "seed": seed,
    }
    design = opt.assignments("--set", values)
    _report(
        lambda: deo.mpr(
            study, design, change=opt.assignments("--change", change), out=out, track=not no_track, **keys
        ),
        display.program,
        json,
    )


@app.command(rich_help_panel="Start")
def inspect(
    file: Annotated[
        Path,
        Argument(help="A data file: CSV, TSV, space-separated, XES, Parquet or xlsx. It may be gzipped."),
    ],
    column: Annotated[
        str | None, Option(help="The column's name, or its number from 1.", show_default="each")
    ] = None,
    start: Annotated[
        str | None, Option(help="The column of start times. Use it with --end, in place of --column.")
    ] = None,
    end: str | None = None,
    sheet: str | None = None,
    where: RowFilters = None,
    option: ReadingOptions = None,
    time_unit: Annotated[str | None, Option(show_default="seconds")] = None,
    json: opt.Json = False,
) -> None:
    """Show how a data file is read, and the line that uses it in a study."""
    from deo_dist.runs.storage import to_json

    named = {"column": column, "start": start, "end": end, "sheet": sheet}
    keys: dict[str, Any] = {k: int(v) if v.isdecimal() else v for k, v in named.items() if v}
    keys |= {"where": opt.assignments("--where", where) or None, "time_unit": time_unit}
    found = deo.inspect(file, **keys | opt.assignments("--option", option))
    if json:
        print(to_json(found.to_dict()))
    else:
        display.inspection(found)


@app.command(rich_help_panel="Start")
def fit(
    log: Annotated[Path, Argument(help="An event log: CSV, TSV, XES, Parquet or xlsx. It may be gzipped.")],
    into: Annotated[Path | None, Option(help="The study to write.", show_default="named after LOG")] = None,
    ranges: Annotated[
        bool, Option("--ranges", help="Give the decisions ranges, so that the study is ready to solve.")
    ] = False,
    case: opt.LogColumn = None,
    station: opt.LogColumn = None,
    arrival: opt.LogColumn = None,
    start: opt.LogColumn = None,
    end: opt.LogColumn = None,
    wait: Annotated[str | None, Option(metavar="COLUMN", help="The column of waiting times.")] = None,
    duration: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="The column of service times. For counts by interval, it can be a value such as '4 min'.",
        ),
    ] = None,
    resource: opt.LogColumn = None,
    group: Annotated[
        str | None, Option("--class", metavar="COLUMN", help="The column of case classes.")
    ] = None,
    ignore: Annotated[list[str] | None, Option(metavar="COLUMN", help="A column to ignore.")] = None,
    where: RowFilters = None,
    option: ReadingOptions = None,
    time_unit: Annotated[str | None, Option(show_default="to suit the service times")] = None,
    time_zone: Annotated[str | None, Option(help="The local time zone, such as Europe/Berlin.")] = None,
    workers: opt.Workers = None,
    address: opt.Address = None,
    seed: opt.Seed = None,
    out: opt.Out = None,
    no_track: opt.NoTrack = False,
    json: opt.Json = False,
) -> None:
    """Turn an event log into a commented study, and check the study against the log."""
    named = {
        "case": case,
        "station": station,
        "arrival": arrival,
        "start": start,
        "end": end,
        "wait": wait,
        "duration": duration,
        "resource": resource,
        "group": group,
    }
    keys: dict[str, Any] = {k: int(v) if v.isdecimal() else v for k, v in named.items() if v}
    keys["ignore"] = [int(column) if column.isdecimal() else column for column in ignore or ()]
    keys |= {"where": opt.assignments("--where", where) or None, "time_unit": time_unit, "ranges": ranges}
    keys |= {"workers": workers, "address": address, "seed": seed, "out": out, "track": not no_track}
    keys |= {"time_zone": time_zone} if time_zone else {}
    _report(lambda: deo.fit(log, into, **opt.assignments("--option", option) | keys), display.fitted, json)


@app.command(rich_help_panel="Check and report")
def upload(folder: opt.Folder) -> None:
    """Send a run's folder to MLflow, skipping whatever MLflow already has."""
    display.out.print(f"The run is in MLflow, with the id {deo.upload(folder)}.")


@app.command(rich_help_panel="Check and report")
def report(
    folder: Annotated[list[Path], Argument(metavar="DIR...", help="A run's folder, or several benchmarks.")],
    out: Annotated[Path | None, Option(help="The folder to write to.", show_default="DIR")] = None,
    no_track: opt.NoTrack = False,
) -> None:
    """Write a run's report.html, and its figures as SVG and PDF. Given several benchmarks, compare them."""
    display.out.print(str(deo.write_report(*folder, out=out, track=not no_track)))


@app.command(rich_help_panel="Check and report")
def verify(
    folder: opt.Folder,
    workers: opt.Workers = None,
    address: opt.Address = None,
    stored_code: opt.StoredCode = False,
    no_track: opt.Untracked = False,
    json: opt.Json = False,
) -> None:
    """Check a run's proof from scratch. Exits 1 if it does not hold."""

    def work() -> "Record":
        with display.progress_bar("designs") as progress:
            return deo.verify(
                folder, workers=workers, address=address, stored_code=stored_code, progress=progress
            )

    _report(work, display.verification, json)


@app.command(rich_help_panel="Start")
def init(
    example: Annotated[str, Argument(help="Which shipped study to copy.")] = "quickstart",
    into: Annotated[Path, Option(help="The folder to write to.")] = Path(),
    show: Annotated[bool, Option("--list", help="List the examples instead.")] = False,
) -> None:
    """Write a commented study to start from."""
    from deo_dist.commands.init import described, init

    if show:
        for title, rows in described().items():
            display.out.print(f"{title}:", style="bold")
            display.out.print("".join(f"  {name:<38} {summary}\n" for name, summary in rows.items()))
    else:
        display.out.print(f"Wrote {', '.join(map(str, init(example, into)))}.")


@app.command(rich_help_panel="Check and report")
def ui(port: Annotated[int, Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 5000) -> None:
    """Open the MLflow UI on the runs of this folder."""
    import webbrowser

    from deo_dist.commands.ui import serve_ui

    def announce(url: str) -> None:
        print(f"MLflow is at {url}", flush=True)
        if sys.stdout.isatty():
            webbrowser.open(url)

    serve_ui(port, announce)


@app.command(rich_help_panel="Research")
def methods() -> None:
    """List the methods, with their options and defaults."""
    from deo_dist.commands import reference

    for row in reference.methods():
        display.out.print(f"{row['method']:<23} {row['summary']}", style="bold")
        if row["options"]:
            display.out.print(f"{'':<23} {row['options']}")


@app.command(rich_help_panel="Start")
def schema() -> None:
    """Print the JSON Schema of a study, for an editor."""
    from deo_dist.commands import reference
    from deo_dist.runs.storage import to_json

    print(to_json(reference.schema(), 2))


_ORDER = (
    "init fit inspect schema solve simulate compare frontier bottleneck resume validate verify report ui "
    "upload bench methods mpr"
)
app.registered_commands.sort(key=lambda each: _ORDER.split().index(getattr(each.callback, "__name__", "")))


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may be beyond the terminal's code page
    # Imports create many objects but no garbage. At the default threshold, garbage collection would take a
    # fifth of a short command's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="deo")
    except DeoError as error:
        display.err.print(f"error: {error}")
        if "--json" in sys.argv:
            import json

            print(json.dumps({"error": str(error)}))
        sys.exit(2 if isinstance(error, InputError) else 1)
