"""What every command does around its own work: options, folder, signals, workers and MLflow."""

import shlex
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import Field

from deo_dist.errors import ClusterError, DeoError, InputError
from deo_dist.inputs.section import Section, Whole, parse
from deo_dist.legacy.upgrade import upgrade
from deo_dist.models.notes import BadFit
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.result import Interrupted, Record
from deo_dist.runs.storage import write_json
from deo_dist.runs.tracking import Tracker, mlflow_state
from deo_dist.runtime.budget import Ledger, Reason, Stop
from deo_dist.runtime.pools import open_pool
from deo_dist.runtime.signals import Interruption
from deo_dist.runtime.tasks import Pool
from deo_dist.study.changes import changed
from deo_dist.study.files import AnyPath, is_simopt, load_study
from deo_dist.study.fitted import Fitted
from deo_dist.study.schema import Study

AnyStudy = Study | AnyPath | Mapping[str, Any]
"""A study, its file, or a dict of its keys."""
Reported = TypeVar("Reported", bound=Record)


class Placement(Section):
    """Where simulations run."""

    workers: Annotated[Whole, Field(ge=0)] | None = None
    address: str | None = None


def placement(workers: int | None, address: str | None) -> Placement:
    if workers == 0 and address:
        raise InputError("--workers 0 runs without Ray, so it cannot use --address")
    return parse(Placement, {"workers": workers, "address": address})


def read_study(
    study: AnyStudy,
    seed: int | None,
    simulator: Callable[..., Any] | None = None,
    change: Mapping[str, Any] | None = None,
) -> tuple[Study, Path | None]:
    """Return the study with `seed`, `simulator` and `change` applied, and the file that it came from."""
    study = Study(**study) if isinstance(study, Mapping) else study
    source = None if isinstance(study, Study) or is_simopt(study) else Path(study)
    loaded = study if isinstance(study, Study) else load_study(study)
    loaded = changed(loaded, change) if change else loaded
    if simulator:
        table = loaded.given()
        kept = {key: value for key, value in table.get("simulator", {}).items() if key != "file"}
        loaded = Study(**table | {"simulator": kept | {"function": simulator}})
    return loaded if seed is None else loaded.with_sample(seed=seed), source


def fit_notes(study: dict[str, Any]) -> list[str]:
    warning = parse(Fitted, study["fit"]).warning if "fit" in study else None
    return [BadFit(warning)] if warning else []


class Session:
    """The state of one command while it runs in one folder."""

    def __init__(self, folder: RunFolder, where: Placement, stack: ExitStack, tracker: Tracker) -> None:
        self.folder, self.tracker = folder, tracker
        self.interruption = stack.enter_context(Interruption())
        self.concluded = False
        self.where = where
        self._began = time.monotonic()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @contextmanager
    def pool(self) -> Iterator[Pool]:
        with open_pool(self.where.workers, self.where.address, self.interruption.check) as pool:
            yield pool

    def conclude(self, record: Reported, then: Callable[[RunFolder], Any] | None = None) -> Reported:
        """Save and upload `record`, and return it; if the run was interrupted, raise with it.

        `then` may add files that need the saved result.
        """
        record.run_dir = self.folder.shown
        if self.folder.info["command"] != "fit":
            record.notes = list(dict.fromkeys(fit_notes(self.folder.table()) + record.notes))
        record.seconds = {"total": 0.0} | record.seconds | {"total": self.elapsed}
        write_json(self.folder.path / "result.json", record.to_dict())
        if then:
            then(self.folder)
        self.concluded = True
        record.mlflow_run_id = self.tracker.finish(self.folder.path, mlflow_state(record.to_dict()))
        if record.stopped == Reason.INTERRUPTED:
            raise Interrupted(record)
        return record


@contextmanager
def checking_pool(where: Placement) -> Iterator[tuple[Pool, Ledger]]:
    """Open workers for a command that has no folder, and so has nothing to save when interrupted."""
    try:
        with (
            Interruption() as interruption,
            open_pool(where.workers, where.address, interruption.check) as pool,
        ):
            yield pool, Ledger(interrupted=interruption.is_requested)
            interruption.check()
    except Stop:
        raise KeyboardInterrupt from None


@contextmanager
def session(folder: RunFolder, where: Placement, tracker: Tracker) -> Iterator[Session]:
    with ExitStack() as stack:
        stack.enter_context(folder.held())
        upgrade(folder)
        current = Session(folder, where, stack, tracker)
        current.tracker.begin(folder.path)
        try:
            yield current
        except BaseException as error:
            if not current.concluded:
                with suppress(DeoError):
                    current.tracker.finish(
                        folder.path, "FAILED" if isinstance(error, Exception) else "KILLED"
                    )
                if folder.is_new and isinstance(error, DeoError) and not isinstance(error, ClusterError):
                    folder.discard()
            if isinstance(error, Stop):
                raise KeyboardInterrupt from None
            if isinstance(error, ClusterError):
                command = f"deo resume {shlex.quote(str(folder.path))} --address HOST:PORT"
                raise ClusterError(f"{error}. The work is saved; on a working cluster: {command}") from None
            raise
