"""Making an empty SQLite store for MLflow.

MLflow's migrations take most of a second, so an empty store is cached beside the compiled kernels and copied.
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
    if not _copy_if_sound(kept, database):
        _make_tables(database)
        with suppress(OSError, DeoError):  # the folder may be read-only
            folder.mkdir(parents=True, exist_ok=True)
            write_file(kept, database.read_bytes())


def _copy_if_sound(kept: Path, database: Path) -> bool:
    """Copy the store `kept` to `database`. Return False if it is missing, empty or damaged."""
    address = f"{kept.absolute().as_uri()}?mode=ro&immutable=1"
    with suppress(OSError, sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as tables:
        if kept.stat().st_size and tables.execute("PRAGMA quick_check").fetchone() == ("ok",):
            _save(tables, database)
            return True
    return False


def _make_tables(database: Path) -> None:
    """Have MLflow create its tables in memory, then save them. On a slow disk it could take a minute."""
    draft = f"file:{uuid.uuid4().hex}?mode=memory&cache=shared"
    with closing(sqlite3.connect(draft, uri=True, isolation_level=None)) as tables:
        mlflow.MlflowClient(f"sqlite:///{draft}&uri=true")
        # The default experiment names the current folder. MLflow adds it again when it opens the store.
        tables.execute("DELETE FROM experiments")
        tables.execute("VACUUM")
        _save(tables, database)


def _save(tables: sqlite3.Connection, database: Path) -> None:
    """Save the tables to a file with `backup`, because some builds of Python have no `serialize`."""
    with closing(sqlite3.connect(database)) as stored:
        tables.backup(stored)
