"""Run all benchmarks, or the named ones: python -m benchmarks [--data FOLDER] [name...]."""

import argparse
import os
import pkgutil
import platform
import sys
import warnings
from importlib import import_module
from importlib.metadata import version
from inspect import signature
from pathlib import Path

from threadpoolctl import threadpool_info

import benchmarks

# Each module that lists BENCHMARKS is a group.
NAMES = [each.name for each in pkgutil.iter_modules(benchmarks.__path__) if each.name != "__main__"]
MODULES = {name: import_module(f"benchmarks.{name}") for name in NAMES}
GROUPS = {name: each.BENCHMARKS for name, each in MODULES.items() if hasattr(each, "BENCHMARKS")}
PACKAGES = ("numpy", "scipy", "scikit-learn", "statsmodels", "statsforecast")


def main() -> int:
    known = [*GROUPS, *(each.__name__ for group in GROUPS.values() for each in group)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(known))
    parser.add_argument(
        "--data", type=Path, help="the folder with the real data that the manual lists"
    )
    arguments = parser.parse_args()
    names = set(arguments.names)
    if unknown := names - set(known):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")  # the peers warn of much
    threads = max(pool["num_threads"] for pool in threadpool_info())
    print(f"{platform.machine()}, {os.cpu_count()} cores, {threads} BLAS threads")
    print(f"Python {platform.python_version()},", ", ".join(f"{p} {version(p)}" for p in PACKAGES))
    missed = 0
    for group, members in GROUPS.items():
        chosen = [each for each in members if not names or names & {group, each.__name__}]
        if chosen:
            print(f"\n{group}\n\n| Work | skar | Compared with | Result | Bound |\n{'|---' * 5}|")
        for benchmark in chosen:
            needs_data = "data" in signature(benchmark).parameters
            if needs_data and arguments.data is None:
                print(f"| `{benchmark.__name__}` is skipped: it needs --data | | | | |")
                continue
            for row in benchmark(arguments.data) if needs_data else benchmark():
                print(row, flush=True)
                missed += not row.is_met
    print(f"\nResults out of bounds: {missed}")
    return min(missed, 1)


if __name__ == "__main__":
    sys.exit(main())
