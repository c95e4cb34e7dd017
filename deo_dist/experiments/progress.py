"""Progress on fresh replicates, as SimOpt measures it (Eckman, Henderson and Shashaani, 2023)."""

from deo_dist.experiments.statistics import Row, counts_as_meeting, grouped, is_compared, sign

SOLVED = 0.1
"""A run has solved its problem once this share of the start's gap is left."""


def progress_on_fresh(runs: list[Row]) -> list[Row]:
    """Return a row for each run and checkpoint, and remove the checkpoints from `runs`.

    `gap_left` is (answer - best) / (start - best), where best is the best of all answers on the case and
    seed. If the start misses a limit, the worst answer that meets the limits takes its place. An answer that
    misses a limit has a `gap_left` of 1.
    """
    rows = []
    for rivals in grouped(runs, "case", "seed").values():
        own = [(run, run.pop("checkpoints")) for run in rivals]
        own = own if is_compared(rivals[0]) else []
        shares = next(([point["share"] for point in points] for _, points in own if points), [])
        scores = [
            (point["share"], score)
            for run, points in own
            for point in points
            if (score := _score(run, point)) is not None
        ]
        best, worst = min((s for _, s in scores), default=0.0), max((s for _, s in scores), default=0.0)
        start = next((score for share, score in scores if share == 0), worst)
        for run, points in own:
            if run["value"] is None and not run["error"]:  # the run never had a design
                points = [{"share": share, "true_value": None, "verdict": None} for share in shares]
            for point in points:
                score = _score(run, point)
                left = (
                    1.0
                    if score is None
                    else (score - best) / (start - best)
                    if start > best
                    else float(score > best)
                )
                facts = {key: run[key] for key in ("run", "case", "method", "seed")}
                rows.append(
                    facts
                    | {key: point[key] for key in ("share", "true_value", "verdict")}
                    | {"gap_left": left}
                )
    return rows


def _score(run: Row, point: Row) -> float | None:
    """Return an answer's score, where lower is better, or None if the answer does not count."""
    if point["true_value"] is None or not counts_as_meeting(point | {"tolerance": run["tolerance"]}):
        return None
    return float(sign(run) * point["true_value"])
