"""Reading a study that an earlier release stored, so that it gives the results that it gave then."""

from typing import Any

import numpy as np

from deo_dist.data.settings import Data
from deo_dist.errors import InputError
from deo_dist.inputs.tables import transformed
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.identity import Inputs
from deo_dist.runs.stored_code import require_recorded
from deo_dist.study.sampling import DEFAULT_JOBS
from deo_dist.study.schema import Study
from deo_dist.study.times import Time


def _replayed(time: Time | None) -> bool:
    return isinstance(time, np.ndarray) or (isinstance(time, Data) and not (time.resample or time.rate))


def _with_first_release_counts(study: Study) -> Study:
    """Restore the first release's rule that an event named in a metric stops after `jobs` executions."""
    if not study.events:
        return study
    table, measured = study.table(), {name for m in study.events.metrics.values() for name in m.events}
    by_job = []
    for event, stored in zip(study.events.event, table["events"]["event"], strict=True):
        if event.name in measured:
            stored.setdefault("count", "jobs")
        if stored.get("count") == "jobs":
            by_job.append(event.delay)
    if not any(map(_replayed, by_job)):
        table["sample"].setdefault("jobs", DEFAULT_JOBS)
    return Study(**table)


def first_format(folder: RunFolder) -> int:
    """Return the format in which the run began."""
    return int(folder.info.get("first_format", folder.info["format"]))


def _as_read_then(value: Any) -> Any:
    """Restore the old reading of data: the old clock, and resampled days that start on the first weekday."""
    if not (isinstance(value, dict) and isinstance(value.get("file"), str)):
        return value
    return value | {"old_clock": True} | ({"same_weekday": True} if value.get("resample") == "days" else {})


def as_stored(study: Study, folder: RunFolder) -> Study:
    """Return `study`, adjusted to mean what it meant to the release that wrote the folder."""
    if first_format(folder) < 3:
        study = Study(
            **{k: v if k == "simulator" else transformed(v, _as_read_then) for k, v in study.given().items()}
        )
    return (
        _with_first_release_counts(study)
        if first_format(folder) == 1 and "revision" not in folder.info
        else study
    )


def stored_study(folder: RunFolder, *, with_method: bool = False) -> Study:
    """Return the folder's study. Raise if an input has changed, or with `with_method`, if the method has."""
    study = Study(**folder.located_table(with_method=with_method))
    require_recorded(Inputs.of(study.table(), folder.info["settings"] if with_method else {}), [folder.info])
    return as_stored(study, folder)


def proven_study(study: Study, folder: RunFolder, certificate: dict[str, Any]) -> Study:
    """Return the study with the number of replicates that the certificate is for.

    In format 1, the certificate of a `--confidence` run was for up to 8 times the study's replicates.
    """
    if not (folder.info["settings"].get("confidence") and "replicates" in certificate):
        return study
    if certificate["replicates"] not in [study.sample.replicates * 2**look for look in range(4)]:
        raise InputError("certificate.json is damaged: its number of replicates is not that of any look")
    return study.with_sample(replicates=certificate["replicates"])
