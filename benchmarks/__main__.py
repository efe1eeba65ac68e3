"""Run the named benchmarks, or all, and print their tables as Markdown."""

import argparse
import importlib
import os
import platform
import subprocess
import sys
from importlib.metadata import version

from threadpoolctl import threadpool_limits

SUITES = [
    "batches",
    "calls",
    "events",
    "speed",
    "summary",
    "footprint",
    "peers",
    "solve",
    "scaling",
    "accuracy",
    "ordered",
    "wide",
    "ridge",
    "raw_tables",
    "one_pass",
    "drift",
    "robust",
    "echo",
    "recovery",
    "search",
    "cluster",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of: {', '.join(SUITES)}")
    names = parser.parse_args().suites or SUITES
    if unknown := set(names) - set(SUITES):
        parser.error(f"unknown suites: {sorted(unknown)}")
    libraries = [
        f"{name} {version(name)}" for name in ("numpy", "numba", "scikit-learn")
    ]
    print(f"{platform.machine()}, {os.cpu_count()} cores")
    print(f"Python {platform.python_version()}", *libraries, sep=", ")
    for name in names:
        # A process each, so that one suite's leftover memory cannot harm the next.
        sys.stdout.flush()
        code = f"from benchmarks.__main__ import run; run({name!r})"
        subprocess.run([sys.executable, "-c", code], check=True)


def run(name: str) -> None:
    suite = importlib.import_module(f"benchmarks.suites.{name}")
    with threadpool_limits(1):
        suite.main()


if __name__ == "__main__":
    main()
