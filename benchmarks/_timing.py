"""What the benchmarks share: timing peers side by side, real portfolios, and the result table."""

import os
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path

import pandas as pd

_SHARED = Path(os.environ.get("GLMRATE_SHARED", Path(__file__).resolve().parents[2] / "shared"))

# --cpu gives each side one thread and counts processor time, which suits a busy machine.
BY_CPU = "--cpu" in sys.argv
N_JOBS = 1 if BY_CPU else None


def chosen(names: Iterable[str]) -> list[str]:
    """The jobs that the command line names, or else all."""
    names = list(names)
    return [name for name in names if name in sys.argv] or names


def portfolio(name: str) -> pd.DataFrame:
    path = _SHARED / "data" / f"{name}.parquet"
    if not path.exists():
        raise SystemExit(f"This benchmark needs {path}. See docs/development.md.")
    return pd.read_parquet(path)


def race(jobs: Mapping[str, Callable[[], object]], repeats: int = 5) -> dict[str, float]:
    """Median seconds of each job after a warm-up. They take turns, so that noise hits all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats + 1):
        for name, job in jobs.items():
            seconds[name].append(once(job))
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


def once(job: Callable[[], object]) -> float:
    clock = _processor_time if BY_CPU else time.perf_counter
    start = clock()
    job()
    return clock() - start


def _processor_time() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
