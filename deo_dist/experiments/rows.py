"""A benchmark's tables, from its runs' folders alone. So they can be made while it is still running."""

from typing import Any

from deo_dist.errors import in_one_line
from deo_dist.experiments.answers import judgement
from deo_dist.experiments.guarantees import guarantee
from deo_dist.experiments.plan import Experiment, case_name
from deo_dist.experiments.progress import progress_on_fresh
from deo_dist.experiments.ranking import verdict, with_true_gaps
from deo_dist.experiments.statistics import Histories, Row, compare, summarise, with_gaps
from deo_dist.inputs.section import parse
from deo_dist.legacy.faults import advice
from deo_dist.legacy.results import notes_of, path_cuts_in
from deo_dist.models.decisions import written
from deo_dist.models.notes import FreshError, Reconstruction, Unstable
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.records import Benchmark
from deo_dist.runs.result import Result
from deo_dist.runs.storage import read_json
from deo_dist.runtime.budget import Reason
from deo_dist.solving.history import spent
from deo_dist.study.schema import Sample


def read_runs(folder: RunFolder) -> tuple[list[Row], Histories]:
    """A row and the history of each run that has ended."""
    rows, histories = [], {}
    experiment = parse(Experiment, [folder, *folder.extensions()][-1].table())
    for child in folder.children():
        result = child.result()
        if result and result.get("stopped") != Reason.INTERRUPTED:
            history = histories[int(child.path.name)] = _history(child, result)
            measured = _measured(child, result, history) | _true(child, result)
            entry = experiment.entry(child.info["factors"].get("problem"))
            measured |= {"tolerance": entry.tolerance, "group": entry.group} | guarantee(result, measured)
            factors = {f"factor.{k}" if k in measured else k: v for k, v in child.info["factors"].items()}
            rows.append(_names(child) | factors | measured)
    return rows, histories


def _history(child: RunFolder, result: dict[str, Any]) -> list[Row]:
    """Return the run's bounds on the sample. With `--confidence`, no design counts until the run ends."""
    history = child.progress.read()
    if not (history and result.get("confirmation")):
        return history
    found = "lower_bound" if result["sense"] == "maximize" else "upper_bound"
    return [
        history[-1]
        | {name: result[name] for name in ("lower_bound", "upper_bound")}
        | {found: result["value"]}
    ]


def tabulate(rows: list[Row], histories: Histories) -> Benchmark:
    """`rows` may be from experiments with different factors."""
    named = [list(row)[: list(row).index("status")] for row in rows]
    blank = dict.fromkeys(name for names in named for name in names)
    rows = with_true_gaps(with_gaps([blank | row for row in rows], histories))
    checkpoints = progress_on_fresh(rows)
    summary, paired = summarise(rows), compare(rows, histories)
    failures = [f"Run {row['run']} failed: {in_one_line(row['error'])}" for row in rows if row["error"]]
    failures += [
        f"Run {row['run']} finished, but its design could not be validated, so it ranks as one that "
        f"misses its target: {in_one_line(row['validation_error'])}"
        for row in rows
        if row["validation_error"]
    ]
    warnings = [f"Run {row['run']}: {note}" for row in rows for note in row.pop("warnings")]
    reconstructed = [note for row in rows for note in row.pop("caveats")]
    return Benchmark(
        verdict=verdict(rows, summary, paired),
        by_run=rows,
        by_method=summary,
        paired=paired,
        by_checkpoint=checkpoints,
        simulations=sum(row["simulations"] for row in rows),
        seconds={"search": sum(row["seconds"] for row in rows)},
        notes=_first_few(failures)
        + _first_few(warnings)
        + list(dict.fromkeys(reconstructed))
        + _hosts(rows)
        + _releases(rows),
    )


def _first_few(notes: list[str]) -> list[str]:
    return notes if len(notes) <= 10 else [*notes[:9], f"And {len(notes) - 9:,} more like it, in runs.csv."]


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


def _release(child: RunFolder) -> str:
    """Return the version of deo-dist that made the run, and any others that continued it."""
    first = child.info.get("fingerprints", {}).get("deo_dist", ""), child.info["versions"]["deo-dist"]
    releases = [first, *child.info.get("continued_by", {}).items()]
    return " and ".join(f"{version}+{source[:8]}".rstrip("+") for source, version in releases)


def _names(child: RunFolder) -> Row:
    settings = child.info["settings"]
    return {
        "run": int(child.path.name),
        "case": child.info.get("case") or case_name(child.info["factors"]),
        "method": settings["label"],
        "seed": child.table().get("sample", {}).get("seed", Sample.model_fields["seed"].default),
        "repeat": settings["repeat"],
    }


def _measured(child: RunFolder, result: dict[str, Any], history: list[Row]) -> Row:
    found = None if result.get("error") else Result.from_dict(result)
    journal, last, notes = child.journal.read(), history[-1] if history else {}, notes_of(result)
    design = result.get("design") or {}
    return {
        "status": result["status"],
        "objective": found and found.objective,
        "sense": found and found.sense,
        "value": found and found.value,
        **{name: result.get(name) for name in ("cost", "lower_bound", "upper_bound")},
        "sample": result.get("details", {}).get("recommended_on")
        or child.table().get("sample", {}).get("replicates", 1),
        "censored": bool(result.get("stopped")),
        "stopped": result.get("stopped"),
        "simulations": result.get("simulations", 0) + result.get("reused", 0),
        "gradients": sum(len(record["designs"]) for record in journal if "slopes" in record),
        "path_cuts": sum(map(path_cuts_in, journal)),
        "replications": last.get("replications") or spent(journal, []).replications,
        "seconds": result["seconds"]["total"],
        "processor_seconds": last.get("processor_seconds"),
        "master_seconds": result["seconds"].get("master"),
        "host": result.get("host", {}).get("name"),
        "processor": result.get("host", {}).get("processor"),
        "design": " ".join(map(written, design.values())),
        "largest": design == child.info["largest"] if "largest" in child.info else None,
        "identity": child.info.get("identity"),
        "deo_dist": _release(child),
        "error": result.get("error"),
        "validation_error": result.get("validation_error"),
        "notes": " ".join(notes),
        "warnings": [
            in_one_line(note) for note in notes if design and isinstance(note, Unstable | FreshError)
        ],
        "caveats": [note for note in notes if isinstance(note, Reconstruction)] + advice(child),
    }


def _true(child: RunFolder, result: dict[str, Any]) -> Row:
    """What fresh replicates showed. A cost needs none."""
    path = child.path / "validation.json"
    true: Row = dict.fromkeys(("verdict", "missed_by", "true_value", "true_value_low", "true_value_high"))
    if validation := read_json(path) if path.exists() and result.get("design") else {}:
        true = judgement(
            validation, result["objective"] if "objective" in child.table() else None, result["cost"]
        )
    return true | {"optimum": child.info.get("optimum"), "checkpoints": validation.get("checkpoints", [])}
