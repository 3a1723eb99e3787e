"""Lets `python -m glmrate` stand for the command."""

from glmrate.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
