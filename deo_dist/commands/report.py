"""`deo report`: a run as an HTML page."""

from pathlib import Path

from deo_dist.report.page import write_page
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.tracking import Tracker, mlflow_state
from deo_dist.study.files import AnyPath


def write_report(run: AnyPath, *others: AnyPath, out: AnyPath | None = None, track: bool = True) -> Path:
    """Write a run's HTML report, and return the report's path.

    Args:
        run: The run's folder.
        *others: The folders of further benchmarks. If any are given, the report compares the benchmarks.
        out: The folder to write to. The default is the run's folder or, for several benchmarks, comparison/
            inside the first.
        track: Whether a report that is written into the run's folder is also added to its MLflow run.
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
