"""Making an empty SQLite store for MLflow.

MLflow's migrations take most of a second, so their result is kept beside the compiled kernels, and copied.
"""

import os
import sqlite3
import uuid
from contextlib import closing, suppress
from pathlib import Path

import mlflow

from deo_dist.errors import DeoError
from deo_dist.runs.storage import write_file


def create_store(database: Path) -> None:
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(__file__).with_name("__pycache__"))
    kept = folder / f"empty-mlflow-{mlflow.__version__}.db"
    content = _read_if_sound(kept)
    if content is None:
        content = _empty_store()
        with suppress(OSError, DeoError):  # the folder may be read-only
            folder.mkdir(parents=True, exist_ok=True)
            write_file(kept, content)
    with closing(sqlite3.connect(":memory:")) as tables, closing(sqlite3.connect(database)) as stored:
        tables.deserialize(content)
        tables.backup(stored)


def _read_if_sound(file: Path) -> bytes | None:
    with suppress(OSError, sqlite3.Error), closing(sqlite3.connect(":memory:")) as tables:
        if content := file.read_bytes():
            tables.deserialize(content)
            if tables.execute("PRAGMA quick_check").fetchone() == ("ok",):
                return content
    return None


def _empty_store() -> bytes:
    """MLflow makes its tables in memory. On a slow disk, their many syncs would take a minute."""
    draft = f"file:{uuid.uuid4().hex}?mode=memory&cache=shared"
    with closing(sqlite3.connect(draft, uri=True, isolation_level=None)) as tables:
        mlflow.MlflowClient(f"sqlite:///{draft}&uri=true")
        # The default experiment names the current folder. MLflow adds it again when it opens the store.
        tables.execute("DELETE FROM experiments")
        tables.execute("VACUUM")
        return tables.serialize()
