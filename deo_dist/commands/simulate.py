"""`deo simulate`: evaluate one design."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from deo_dist.errors import InputError
from deo_dist.inputs.loading import pinned
from deo_dist.models.capabilities import Logging
from deo_dist.problem import shown
from deo_dist.requests import Describe, LogEvents
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Simulation
from deo_dist.runs.storage import write_file
from deo_dist.runs.tracking import Tracker
from deo_dist.runtime.budget import Ledger
from deo_dist.runtime.evaluator import Evaluator
from deo_dist.solving.assessment import attach, broken_notes, failure_notes
from deo_dist.solving.cautions import cautions
from deo_dist.solving.designs import AnyDesign, given_values, pin, values_of
from deo_dist.solving.session import AnyStudy, placement, read_study, session
from deo_dist.study.files import AnyPath
from deo_dist.study.idle_keys import idle_keys


@pinned()
def simulate(
    study: AnyStudy,
    design: AnyDesign | None = None,
    *,
    servers: Sequence[int] | None = None,
    buffers: Sequence[int] | None = None,
    simulator: Callable[..., Any] | None = None,
    event_log: AnyPath | None = None,
    workers: int | None = None,
    address: str | None = None,
    change: Mapping[str, Any] | None = None,
    seed: int | None = None,
    out: AnyPath | None = None,
    track: bool = True,
) -> Simulation:
    """Simulate one design. A decision that is given no value is at its `start`, `owned` or `min`.

    Args:
        study: A `Study`, the path of a study file, or a dict.
        design: Values by name, such as {"cut.servers": 4}, which may also replace fixed numbers of the study.
            It can instead be the name of one of the study's designs, or a run.
        servers: The number of servers at each stage.
        buffers: The buffer places after each stage but the last.
        simulator: A function (design, seed) -> metrics that replaces the study's simulator.
        event_log: A CSV file to write the events of the first replicate to, for a network or an event model.
        workers: The number of Ray actors, or 0 to run in this process.
        address: The address of an existing Ray cluster.
        change: Fields of the study to set, by their dotted paths.
        seed: A seed that replaces the study's.
        out: The run's folder. By default a new one is made under runs/.
        track: Whether to log the run to MLflow.
    """
    where = placement(workers, address)
    study, source = read_study(study, seed, simulator, change=change)
    values = given_values(study, None, servers, buffers) | values_of(study, {} if design is None else design)
    # A value that a named design leaves out is `owned` or `min`, and never `start`.
    is_whole = not (design is None or isinstance(design, Mapping))
    problem, chosen = pin(study, values, from_start=not is_whole)
    if event_log and not problem.model.offers(Logging):
        raise InputError("--event-log needs a study with [events] or a [network]")
    named = problem.named(chosen)
    defaults = [name for name in named if name not in values and not is_whole]
    named |= {name: value for name, value in values.items() if name not in named}
    settings = {"design": named, "workers": workers}
    folder = RunFolder.create(out, "simulate", problem.study.table(), source, settings=settings)
    with session(folder, where, Tracker(track)) as current:
        with current.pool() as pool:
            pool.load(problem.model)
            evaluator = Evaluator(problem, pool, Ledger(interrupted=current.interruption.is_requested))
            outcome = evaluator.result(chosen)
            description = evaluator.answer(Describe(), chosen)
            if event_log:
                import polars as pl

                from deo_dist.runs.tables import csv_text

                first = Evaluator(problem, pool, evaluator.ledger.aside(), replicates=range(1))
                write_file(
                    Path(event_log), csv_text(pl.DataFrame(first.answer(LogEvents(), chosen)).fill_nan(None))
                )
        owns = any(decision.owned is not None for decision in problem.decisions)
        default = ", or else their ".join(
            ["start"] * problem.has_start + ["owned value"] * owns + ["minimum"]
        )
        notes = (
            [f"Decisions without a given value are at their {default}: {', '.join(defaults)}."]
            if defaults
            else []
        )
        notes += broken_notes(problem, chosen)
        result = Simulation(
            cost=problem.cost(chosen),
            design=named,
            metrics=shown(outcome.metrics),
            feasible=problem.feasible(outcome) if problem.target_metrics or problem.rules else None,
            simulations=1,
            seconds={"simulation": evaluator.ledger.timed["simulation"]},
            notes=notes + problem.model.notes + cautions(problem, outcome),
        )
        attach(result, description)
        result.notes += failure_notes(problem, outcome, "on the study's sample", result.notes)
        result.notes += idle_keys(study)
        return current.conclude(result)
