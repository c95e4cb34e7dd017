"""Notes on a design that lines and networks share."""


def warmup_gap(reported: float, by_job: float) -> str | None:
    """The metric leaves out the first arrivals and the first departures, which need not be the same jobs."""
    if reported == by_job or abs(reported - by_job) <= 0.01 * by_job:
        return None
    return (
        f"mean_system_time is {reported:.4g} on this replicate, but the jobs that arrive after the warm-up "
        f"stay {by_job:.4g} on average. It leaves out the first departures, and those are of other jobs. "
        "More jobs after the warm-up close the gap."
    )
