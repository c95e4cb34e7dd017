"""Run deo-dist on separate hosts, and compare its answers with those of a single process."""

import argparse
import os
import sys
import time
import traceback

from hosts.cluster import Cluster
from hosts.steps import STEPS


def parse_arguments() -> argparse.Namespace:
    width = max(map(len, STEPS))
    listing = [f"  {name:{width}}  {step.__doc__}" for name, step in STEPS.items()]
    parser = argparse.ArgumentParser(
        prog="scripts/check-hosts",
        description=__doc__,
        epilog="\n".join(["steps:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
        allow_abbrev=False,
    )
    parser.add_argument("steps", nargs="*", metavar="STEP", help="the steps to run (default: all)")
    parser.add_argument("--help", action="help", help="show this message")
    parser.add_argument(
        "--default-timeouts",
        action="store_true",
        help="keep Ray's own timeouts, with which it takes about a minute to notice a lost host",
    )
    parser.add_argument("--check-arguments", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.steps if name not in STEPS]:
        parser.error(f"there is no step called {unknown[0]!r}; choose from {', '.join(STEPS)}")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    if arguments.check_arguments:
        return 0
    if os.getpid() != 1:
        sys.exit("Start this program with scripts/check-hosts, which gives it namespaces of its own.")
    cluster = Cluster(default_timeouts=arguments.default_timeouts)
    failed = []
    for name in arguments.steps or STEPS:
        began = time.monotonic()
        cluster.restore()
        try:
            STEPS[name](cluster)
        except Exception:
            failed.append(name)
            print(traceback.format_exc(), cluster.latest_output(), sep="\n", file=sys.stderr)
        print(
            f"{'FAILED' if name in failed else 'ok'}: {name} ({time.monotonic() - began:.0f} s)", flush=True
        )
    print(f"These steps failed: {' '.join(failed)}" if failed else "All steps passed.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
