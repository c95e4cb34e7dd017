"""`deo report`: a run as an HTML page."""

from pathlib import Path

from deo_dist.report.page import write_page
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.tracking import Tracker, mlflow_state
from deo_dist.study.files import AnyPath


def write_report(run: AnyPath, *others: AnyPath, out: AnyPath | None = None, track: bool = True) -> Path:
    """Write the report into the folder `run`, and into its MLflow run if it has one. Returns its path.

    With `others` it compares several benchmarks, and goes into `out`: by default comparison/ in the first.
    """
    folder = RunFolder(run)
    if others:
        folders = [folder, *map(RunFolder, others)]
        for each in folders:
            each.require("bench")
        return write_page(*folders, into=Path(out or folder.path / "comparison"))
    if out is not None:
        return write_page(folder, into=Path(out))
    result = folder.result()
    tracker = Tracker(track and bool(result and result.get("mlflow_run_id")) and not folder.in_use)
    page = write_page(folder)
    tracker.finish(folder.path, mlflow_state(result))
    return page
