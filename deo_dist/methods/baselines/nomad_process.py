"""NOMAD's side of nomad.py: one optimisation, which asks for each point's outputs in a line of JSON."""

import json
import os
import sys
from typing import Any


def serve() -> None:
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    os.environ["OMP_NUM_THREADS"] = "1"
    import PyNomad

    asked = 0

    def blackbox(point: Any) -> int:
        nonlocal asked
        asked += 1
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
