"""The command line: arguments in, library calls, text out.

A command's module imports the library only when it runs, so that `--help` is instant.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import glmrate
from glmrate.cli import check, demo, explore, export, fit, score, validate

_COMMANDS = (demo, check, explore, fit, score, validate, export)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 2 for bad input."""
    parser = argparse.ArgumentParser(
        prog="glmrate", description="From an insurance portfolio to a rating plan."
    )
    parser.add_argument("--version", action="version", version=f"glmrate {glmrate.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in _COMMANDS:
        name = command.__name__.rpartition(".")[2]
        own = commands.add_parser(name, help=command.ABOUT, description=command.ABOUT)
        command.add_options(own)
        own.set_defaults(run=command.run)
    options = parser.parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):  # a level's name must not stop a narrow console
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("always", UserWarning)
            options.run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    except MemoryError:
        return _fail("there is not enough memory for this table and model.")
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except ValueError as error:
        return _fail(str(error))
    return 0


def _fail(message: str) -> int:
    print(f"glmrate: error: {message}", file=sys.stderr)
    return 2


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"glmrate: warning: {message}", file=sys.stderr)
