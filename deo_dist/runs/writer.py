"""The process that writes to MLflow for a driver (see tracking.py). It reads one JSON request per line."""

import gc
import importlib
import json
import logging
import os
import queue
import sys
import threading
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from deo_dist.runs.folder import RunFolder
from deo_dist.runs.throttle import MOST_AT_ONCE
from deo_dist.runs.tracking import mlflow_state

if TYPE_CHECKING:
    from deo_dist.runs.upload import Uploader

_FOLLOW_SECONDS = 2
# MLflow imports these if it can. Its tracking client works without them, as in the package mlflow-skinny.
_NOT_NEEDED = ("pandas", "polars", "pyarrow", "scipy")

Message = dict[str, Any]
Store = tuple[str, str, str | None]  # MLflow's address, the experiment, and where artifacts go


class UploadServer:
    """Answers requests in the order in which they came."""

    def __init__(self, replies: TextIO) -> None:
        self._replies = replies
        self._speaking = threading.Lock()
        self._uploaders: dict[Store, Uploader] = {}
        self._following: dict[Path, Store] = {}
        self._threads = ThreadPoolExecutor(MOST_AT_ONCE)
        self._going: deque[Future[Message]] = deque()

    def serve(self, requests: queue.Queue[Message | None]) -> None:
        """Serve until the driver disconnects, then close the runs that it left open."""
        while True:
            self._reply(leaving=MOST_AT_ONCE)
            try:
                request = requests.get(timeout=0.1 if self._going else _FOLLOW_SECONDS)
            except queue.Empty:
                if not self._going:
                    self._follow()
                continue
            if request is None:
                break
            self._start(request)
        self._reply(leaving=0)
        for path, store in self._following.items():
            with suppress(Exception):
                self._uploader(store).sync(path, mlflow_state(RunFolder(path).result()))

    def _follow(self) -> None:
        for path, store in self._following.items():
            with suppress(Exception):  # the last sync of the run will try again, and report
                self._uploader(store).sync(path, None)

    def _start(self, request: Message) -> None:
        path, store = Path(request["path"]), tuple(request["store"])
        self._following.pop(path, None)
        if request["verb"] == "begin":
            self._uploaders.pop(store, None)  # the store may have been replaced since the last run
            self._following[path] = store
        # Nested runs are uploaded concurrently. Any other request waits its turn.
        alongside = store in self._uploaders and (path / "../../run.json").exists()
        self._reply(leaving=self._uploaders[store].throttle.at_once - 1 if alongside else 0)
        self._going.append(self._threads.submit(self._answer, request, path, store))
        if not alongside:
            self._reply(leaving=0)

    def _answer(self, request: Message, path: Path, store: Store) -> Message:
        began = time.time()
        try:
            uploader = self._uploader(store)
            with uploader.throttle.watching():
                run = uploader.sync(path, request["state"])
                if request["verb"] == "begin":
                    uploader.reopen(path)
        except Exception as error:
            failure = {"error": f"{type(error).__name__}: {error}", "began": began, "ended": time.time()}
            return {"number": request["number"]} | failure
        return {"number": request["number"], "run": run, "experiment": uploader.experiment}

    def _uploader(self, store: Store) -> "Uploader":
        from deo_dist.runs.upload import Uploader

        if store not in self._uploaders:
            self._uploaders[store] = Uploader(*store, on_progress=lambda: self._say({}))
        return self._uploaders[store]

    def _reply(self, *, leaving: int) -> None:
        """Send the answers that are ready, and wait until at most `leaving` requests are under way."""
        while self._going and (len(self._going) > leaving or self._going[0].done()):
            self._say(self._going.popleft().result())

    def _say(self, message: Message) -> None:
        """Send a message to the driver. An empty message is only a sign of life."""
        with self._speaking, suppress(OSError):
            self._replies.write(json.dumps(message) + "\n")


def _import_mlflow() -> None:
    """Import MLflow quickly, by hiding the packages it does not need and pausing garbage collection."""
    gc.disable()
    hidden: dict[str, Any] = {name: None for name in _NOT_NEEDED if name not in sys.modules}
    sys.modules.update(hidden)
    try:
        importlib.import_module("deo_dist.runs.upload")
    except ImportError:  # this release of MLflow needs a hidden package, so import it again on first use
        for name in [name for name in sys.modules if name.partition(".")[0] == "mlflow"]:
            del sys.modules[name]
    for name in hidden:
        del sys.modules[name]
    gc.freeze()
    gc.set_threshold(100_000)
    gc.enable()


def main() -> None:
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    logging.disable(logging.CRITICAL)
    _import_mlflow()
    requests: queue.Queue[Message | None] = queue.Queue()

    def listen() -> None:
        for line in sys.stdin:
            with suppress(ValueError):  # the driver was killed in mid-line
                requests.put(json.loads(line))
        requests.put(None)

    threading.Thread(target=listen, daemon=True).start()
    UploadServer(replies).serve(requests)


if __name__ == "__main__":
    main()
    os._exit(0)  # nothing is left to save, and unloading MLflow takes half a second
