"""What a user should know about one design of a line: that it is unstable, or that the warm-up misleads."""

import numpy as np

from deo_dist.models.line.history import History, history
from deo_dist.models.line.sample import LineSample, Path

_MEANING = "Waiting grows with the length of the run, so these times are not long-run values."


def design_notes(sample: LineSample, names: list[str], events: History) -> dict[str, str]:
    notes = {"unstable": _overload(sample, names, events), "warm-up": _warmup_gap(sample, events)}
    return {subject: note for subject, note in notes.items() if note}


def _overload(sample: LineSample, names: list[str], events: History) -> str | None:
    """If jobs arrive as fast as the line can take them."""
    path, layout = events.path, events.layout
    if not (sample.arrivals and (horizon := path.row(0)[-1])):
        return None
    loads = np.array([sample.long_run_load(j) or path.row(j + 1).sum() / horizon for j in range(len(names))])
    j = int(np.argmax(loads / layout.servers))
    stage = f"{names[j]} has a load of {loads[j]:.3g} on {layout.servers[j]} server(s)"
    if loads[j] > layout.servers[j] * (1 + 1e-4):
        return f"The line is unstable: {stage}. {_MEANING}"
    queues = j > 0 or (events.starts[0] > path.row(0)).any()
    if queues and loads[j] > 0.99 * layout.servers[j] and sample.random:
        return f"The line is unstable, or too close to it for this sample to tell: {stage}."
    if (layout.places >= path.jobs).all():
        return None
    # Blocking wastes capacity, so time the line with every job there from the start.
    times = path.times.copy()
    times[path.first[0] : path.first[0] + path.jobs] = 0.0
    rushed = history(Path(times, path.first, path.jobs, path.padding), layout)
    unblocked = max(path.row(j + 1).sum() / layout.servers[j] for j in range(len(names)))
    # Until the last job enters, since emptying the line says nothing of its capacity.
    if (needed := rushed.starts[0, -1]) > max(horizon, unblocked) * (1 + 1e-9):
        return f"The line is unstable: blocking lets it serve {horizon / needed:.1%} of arrivals. {_MEANING}"
    return None


def _warmup_gap(sample: LineSample, events: History) -> str | None:
    """The metric leaves out the first arrivals and the first departures, which need not be the same jobs."""
    if not sample.warmup:
        return None
    came = (events.path.row(0) if sample.arrivals else events.starts[0])[sample.warmup :]
    reported = float((events.departures[-1, sample.warmup :] - came).mean())
    by_job = float((events.exits()[sample.warmup :] - came).mean())
    if abs(reported - by_job) <= 0.01 * by_job:
        return None
    return (
        f"mean_system_time is {reported:.4g} on this replicate, but the jobs that arrive after the warm-up "
        f"stay {by_job:.4g} on average. It leaves out the first departures, and those are of other jobs. "
        "More jobs after the warm-up close the gap."
    )
