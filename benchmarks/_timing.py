"""What the benchmarks share: timing peers side by side, real portfolios, and the result table."""

import os
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

_SHARED = Path(os.environ.get("GLMRATE_SHARED", Path(__file__).resolve().parents[2] / "shared"))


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
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
