"""NOMAD's side of nomad.py: one optimisation, which asks for each point's outputs in a line of JSON."""

import json
import os
import sys
import tempfile
from typing import Any

from deo_dist.runtime.processes import read_from


def serve() -> None:
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    said = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the process)
    for stream in (1, 2):
        os.dup2(said.fileno(), stream)
    os.environ["OMP_NUM_THREADS"] = "1"
    import PyNomad

    asked = 0

    def blackbox(point: Any) -> int:
        nonlocal asked
        asked += 1
        # NOMAD only mentions a parameter that it does not know, and goes on without it.
        if asked == 1 and b"Unknown parameter" in (text := read_from(said, 0)[:1000]):
            print(json.dumps({"error": text.decode(errors="replace").strip()}), file=replies)
            os._exit(0)
        print(json.dumps({"point": [point.get_coord(j) for j in range(point.size())]}), file=replies)
        if not (line := sys.stdin.readline()):
            os._exit(0)  # the search is gone
        point.setBBO(" ".join(map(repr, json.loads(line))).encode())
        return 1

    try:
        PyNomad.optimize(blackbox, *json.loads(sys.stdin.readline()))
        ending = {} if asked else {"error": "it refused its parameters"}
    except Exception as error:
        ending = {"error": str(error)}
    print(json.dumps(ending), file=replies)


if __name__ == "__main__":
    serve()
