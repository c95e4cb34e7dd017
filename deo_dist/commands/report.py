"""`deo report`: a run as an HTML page."""

from pathlib import Path

from deo_dist.report.page import write_page
from deo_dist.runs.folder import RunFolder
from deo_dist.runs.tracking import Tracker, mlflow_state
from deo_dist.study.files import AnyPath


def write_report(run: AnyPath, *, track: bool = True) -> Path:
    """Write the report into the folder `run`, and into its MLflow run if it has one. Returns its path."""
    folder = RunFolder(run)
    result = folder.result()
    tracker = Tracker(track and bool(result and result.get("mlflow_run_id")))
    page = write_page(folder)
    tracker.finish(folder.path, mlflow_state(result))
    return page
