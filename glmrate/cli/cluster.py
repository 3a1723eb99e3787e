"""Running a command on a folder of Parquet files: the scheduler, and a line of progress."""

import sys
import threading
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path

FOLDER_HELP = "or a folder of Parquet files"
_TERMINAL_SECONDS, _LOG_SECONDS = 1.0, 10.0


def add_scheduler_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="a Dask cluster whose workers see DATA; a folder uses this machine by default",
    )


def is_partitioned(options: Namespace) -> bool:
    return bool(options.scheduler) or Path(options.data).expanduser().is_dir()


@contextmanager
def running(options: Namespace) -> Iterator[None]:
    """Leaving the block, as Ctrl-C does, cancels whatever is still on the cluster."""
    if not find_spec("dask") or (options.scheduler and not find_spec("distributed")):
        raise ValueError('A folder of files needs Dask. Install it: pip install "glmrate[dask]"')
    if options.na_values or options.text or options.names:
        raise ValueError(
            "--na-values, --text and --names are for cells of text, not for Parquet's columns."
        )
    with ExitStack() as stack:
        if options.scheduler:
            stack.enter_context(_connected(options.scheduler))
        stack.enter_context(_progress())
        yield


@contextmanager
def _connected(address: str) -> Iterator[None]:
    from distributed import Client, KilledWorker

    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise ValueError(f"--scheduler {address} cannot be reached: {error}") from None
    with client:
        if not client.nthreads():
            print(f"glmrate: waiting for a worker to join {address}", file=sys.stderr)
        try:
            yield
        except KilledWorker:
            raise ValueError(
                "The workers died again and again on one partition, most likely for lack of "
                "memory. Give them more, or write the files with smaller row groups."
            ) from None


@contextmanager
def _progress() -> Iterator[None]:
    """One line that a terminal redraws, and that a log gets now and then. A quick job has none."""
    from glmrate._display import is_interactive
    from glmrate._distributed.tasks import watchers

    passes, done, start = list[int](), threading.Event(), time.monotonic()
    is_terminal = is_interactive()

    def show() -> None:
        line = ""
        while not done.wait(_TERMINAL_SECONDS if is_terminal else _LOG_SECONDS):
            if passes:
                seconds = time.monotonic() - start
                line = (
                    f"glmrate: pass {len(passes)} over {passes[-1]:,} partitions, {seconds:,.0f} s"
                )
                print(line, end="\r" if is_terminal else "\n", file=sys.stderr, flush=True)
        if is_terminal and line:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)

    ticker = threading.Thread(target=show, daemon=True)
    watchers.append(passes.append)
    ticker.start()
    try:
        yield
    finally:
        watchers.remove(passes.append)
        done.set()
        ticker.join()
