"""A benchmark's tables, verdict and notes, from the rows of its runs."""

from pathlib import Path

from deo_dist.errors import in_one_line
from deo_dist.experiments.across import across_in_words, friedman, pairwise
from deo_dist.experiments.comparable import find_contradictions, mark_compared
from deo_dist.experiments.progress import progress_on_fresh
from deo_dist.experiments.ranking import verdict, with_true_gaps
from deo_dist.experiments.statistics import Histories, Row, compare, grouped, held_out, summarise, with_gaps
from deo_dist.experiments.tuning import rank_settings, tuning_in_words
from deo_dist.runs.records import Benchmark
from deo_dist.runs.tables import write_table

_CONTRADICTION = (
    "ERROR in the experiment: {count} of the runs beat a bound that was proven on the same sample, so those "
    "seeds are left out of the comparison. {first} Either the simulator does not give the same results for "
    "the same design and seed, or a declared `monotone` or a method's own bound is false."
)


def tabulate(rows: list[Row], histories: Histories, settings: list[Row] | None = None) -> Benchmark:
    """Build a benchmark's tables. `rows` may be from experiments with different factors.

    `settings` ranks the tuned settings. By default it is computed from `rows`.
    """
    settings = rank_settings(rows) if settings is None else settings
    named = [list(row)[: list(row).index("status")] for row in rows]
    blank = dict.fromkeys(name for names in named for name in names)
    rows = [blank | row for row in rows]
    errors = find_contradictions(rows)
    uneven = mark_compared(rows) + _unequal_limits(rows)
    rows = with_true_gaps(with_gaps(rows, histories))
    checkpoints, judged = progress_on_fresh(rows), held_out(rows)
    chosen = (row["setting"] for row in settings if row["chosen"] and row["method"] == rows[0]["tuned"])
    first = next(chosen, rows[0]["method"] if rows else "")
    summary, paired = summarise(rows), compare(rows, histories, first)
    overall, pairs, cases = friedman(judged), pairwise(judged), {row["case"] for row in judged}
    sentences = verdict(
        judged,
        [row for row in summary if row["case"] in cases],
        [row for row in paired if row["case"] in cases],
        first,
        across_in_words(overall, pairs),
    )
    tuned = tuning_in_words(settings)
    tuned += ["The other findings leave out the problems that were used for tuning."] * (
        len(judged) < len(rows)
    )
    sentences[-1:-1] = tuned
    if errors:
        sentences.insert(0, _CONTRADICTION.format(count=len(errors), first=errors[0]))
    failures = [f"Run {row['run']} failed: {in_one_line(row['error'])}" for row in rows if row["error"]]
    failures += [
        f"Run {row['run']} finished, but its design could not be validated, so it ranks as one that "
        f"misses its target: {in_one_line(row['validation_error'])}"
        for row in rows
        if row["validation_error"]
    ]
    warnings = [f"Run {row['run']}: {note}" for row in rows for note in row.pop("warnings")]
    for row in rows:
        del row["meets_on_sample"], row["limits"]
    reconstructed = [note for row in rows for note in row.pop("caveats")]
    return Benchmark(
        verdict=sentences,
        by_run=rows,
        by_method=summary,
        paired=paired,
        by_checkpoint=checkpoints,
        friedman=overall,
        pairwise=pairs,
        by_setting=settings,
        errors=errors,
        simulations=sum(row["simulations"] for row in rows),
        seconds={"search": sum(row["seconds"] for row in rows)},
        notes=_first_few(failures)
        + _first_few(uneven)
        + _first_few(warnings)
        + list(dict.fromkeys(reconstructed))
        + _hosts(rows)
        + _releases(rows)
        + _borrowers(rows),
    )


def write_tables(folder: Path, found: Benchmark, histories: Histories) -> None:
    tables = {
        "runs": found.by_run,
        "summary": found.by_method,
        "comparisons": found.paired,
        "checkpoints": found.by_checkpoint,
        "friedman": found.friedman,
        "pairwise": found.pairwise,
        "tuning": found.by_setting,
        "progress": [{"run": number} | point for number, history in histories.items() for point in history],
    }
    for name, table in tables.items():
        if table:
            write_table(folder, name, table)


def _unequal_limits(rows: list[Row]) -> list[str]:
    """Return a note for each case whose methods had different limits, as an extension can cause."""
    return [
        f"In {case}, the methods had different limits, so their results may not be comparable."
        for (case,), alike in grouped(rows, "case").items()
        if len({row["limits"] for row in alike}) > 1 and "folder" not in alike[0]
    ]


def _borrowers(rows: list[Row]) -> list[str]:
    if not (count := sum(bool(row["borrowed"]) for row in rows)):
        return []
    return [
        f"Idle actors helped {count:,} of the runs, which shortens their `seconds`. Compare their processor "
        "seconds, or set `lend = false`."
    ]


def _first_few(notes: list[str]) -> list[str]:
    return (
        notes
        if len(notes) <= 10
        else [*notes[:9], f"There are {len(notes) - 9:,} more notes like these in runs.csv."]
    )


def _releases(rows: list[Row]) -> list[str]:
    releases = sorted({release for row in rows for release in row["deo_dist"].split(" and ")})
    if len(releases) < 2:
        return []
    return [
        f"Runs may not compare: they were made by different versions of deo-dist ({', '.join(releases)})."
    ]


def _hosts(rows: list[Row]) -> list[str]:
    processors = sorted({row["processor"] for row in rows if row["processor"]})
    if len(processors) < 2:
        return []
    return [f"Seconds may not compare: the runs had different processors ({'; '.join(processors)})."]
