"""Reading a row for each of a benchmark's runs. Only the folders are read, so this works during a run."""

from typing import Any

from deo_dist.errors import in_one_line
from deo_dist.experiments.answers import judgement
from deo_dist.experiments.guarantees import guarantee
from deo_dist.experiments.schema import Experiment, case_name
from deo_dist.experiments.statistics import Histories, Row
from deo_dist.experiments.tuning import Experiments, chosen_in, rank_settings
from deo_dist.inputs.section import parse
from deo_dist.legacy.faults import advice
from deo_dist.legacy.results import notes_of, path_cuts_in
from deo_dist.models.decisions import written
from deo_dist.models.notes import FreshError, Reconstruction, Unstable
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.identity import limits_of
from deo_dist.runs.result import Result
from deo_dist.runs.storage import read_json
from deo_dist.runtime.budget import Reason
from deo_dist.solving.history import spent
from deo_dist.study.schema import Sample

_ADDED = ("beats_bound_of", "contradicted", "compared", "folder", "folder_run")  # columns of later steps


def experiments_of(folder: RunFolder) -> Experiments:
    return Experiments([parse(Experiment, part.table()) for part in (folder, *folder.extensions())])


def read_runs(folder: RunFolder) -> tuple[list[Row], Histories]:
    """Return a row and the history of each run that has ended.

    Outside the group of problems that it is tuned on, a method has only the runs of its best setting so far.
    """
    rows, histories, experiments = [], {}, experiments_of(folder)
    for child in folder.children():
        result = child.result()
        if result and result.get("stopped") != Reason.INTERRUPTED:
            history = histories[int(child.path.name)] = _history(child, result)
            entry = experiments.entry(child.info["factors"].get("problem"))
            # A reused run may have a validation even if this experiment asks for none.
            measured = _measured(child, result, history) | _true(child, result, validated=bool(entry.fresh))
            measured |= {} if entry.fresh else {"validation_error": None}
            measured |= {"tolerance": entry.tolerance, "group": entry.group} | guarantee(result, measured)
            tuning = experiments.tunings.get(child.info["settings"]["label"])
            measured |= {"tuned": tuning and tuning.method, "tuned_on": tuning and tuning.group}
            measured["in_tuning"] = bool(tuning and tuning.group == entry.group)
            taken = {*measured, *_ADDED}
            factors = {f"factor.{k}" if k in taken else k: v for k, v in child.info["factors"].items()}
            rows.append(_names(child) | factors | measured)
    chosen = chosen_in(rank_settings(rows))
    rows = [row for row in rows if not row["tuned"] or row["in_tuning"] or row["method"] in chosen]
    return rows, {row["run"]: histories[row["run"]] for row in rows}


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
        "method_code": child.info.get("method_code"),
        "deo_dist": _release(child),
        "reused_from": child.info.get("reused_from"),
        "borrowed": child.info.get("borrowed", 0),
        "limits": repr(limits_of({"gap": 0.0} | child.info["settings"])),
        "meets_on_sample": _meets_on_sample(result, child.info["settings"]),
        "error": result.get("error"),
        "validation_error": result.get("validation_error"),
        "notes": " ".join(notes),
        "warnings": [
            in_one_line(note) for note in notes if design and isinstance(note, Unstable | FreshError)
        ],
        "caveats": [note for note in notes if isinstance(note, Reconstruction)] + advice(child),
    }


def _meets_on_sample(result: dict[str, Any], settings: dict[str, Any]) -> bool:
    """Return whether the run's value is that of a design which is feasible on the study's sample."""
    # The run has both bounds on the sample only if its design is feasible there.
    if result.get("confirmation"):
        return None not in (result["lower_bound"], result["upper_bound"])
    on_part = settings.get("free_sample") and result.get("details", {}).get("recommended_on")
    return result["status"] in ("optimal", "feasible") and result.get("value") is not None and not on_part


def _true(child: RunFolder, result: dict[str, Any], *, validated: bool) -> Row:
    """Return the columns that come from the run's validation on fresh replicates."""
    path = child.path / "validation.json"
    true: Row = dict.fromkeys(("verdict", "missed_by", "true_value", "true_value_low", "true_value_high"))
    if validation := read_json(path) if validated and path.exists() and result.get("design") else {}:
        true = judgement(
            validation, result["objective"] if "objective" in child.table() else None, result["cost"]
        )
    return true | {"optimum": child.info.get("optimum"), "checkpoints": validation.get("checkpoints", [])}
