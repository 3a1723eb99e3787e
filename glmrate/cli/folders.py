"""What `score` and `validate` do with a folder of Parquet files."""

import shutil
import sys
import uuid
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import glmrate as gr
from glmrate._display import figure
from glmrate._distributed import each, kept, total
from glmrate.data.columns import to_numbers
from glmrate.data.dask_table import read_columns
from glmrate.data.roles import NoRowsError
from glmrate.data.table import Table
from glmrate.io.tables.folders import Part, open_folder
from glmrate.models.evaluation.scoring import totals
from glmrate.models.evaluation.wrappers import unwrap


def score_folder(model: Any, options: Namespace) -> None:
    """The files are written beside `--out`, which gets its name only once all are whole."""
    out = Path(options.out or "").expanduser().resolve()
    if not options.out or out.exists() or out.suffix.lower() == ".csv":
        raise ValueError("A folder is priced into a new folder of Parquet files. Name it in --out.")
    if Path(options.data).expanduser().resolve() in out.parents:
        raise ValueError(
            f"--out {options.out} is inside the input, which would then hold each row twice."
        )
    parts = open_folder(options.data)[1]
    scratch = out.with_name(f".{uuid.uuid4().hex}.tmp")
    scratch.mkdir()
    try:
        files = parts.beside(
            str(scratch / f"part-{i:05}.parquet") for i in range(parts.n_partitions)
        )
        n_rows = total(_write_priced, model, parts, options.prefix, files)
        scratch.rename(out)
    finally:
        # After a failure other files may still be on their way. Renamed, it can get no more.
        with suppress(OSError):
            scratch = scratch.rename(scratch.with_suffix(".failed"))
        shutil.rmtree(scratch, ignore_errors=True)
    print(f"Wrote {n_rows:,} priced rows to {options.out}", file=sys.stderr)


def validate_folder(models: dict[str, Any], options: Namespace) -> None:
    """Print the measures that add up over partitions. The report's other parts need every row."""
    if options.out or options.exposure:
        raise ValueError(
            f"--{'out' if options.out else 'exposure'} is for the HTML report, which needs its "
            "rows in memory. Leave it out to print a folder's Gini and lift, or give one file."
        )
    source, others = (
        open_folder(options.data)[0],
        list(filter(None, [options.premium, *options.by])),
    )
    for name in filter(None, [*others, options.response]):
        source.require(name)
    for name, given in models.items():
        model = (unwrap(given, None) or (given,))[0]
        needed = model._columns_to_price()
        response = model._roles.response.columns if model._roles.response else [options.response]
        wanted = (
            source.names if needed is None else [*needed, *model._roles.columns, *response, *others]
        )
        table = read_columns(source, [*wanted, options.response])[0]
        found = kept(each(_observed, model, table, options.response, others))
        _print_measures(name, found, options)


def _write_priced(model: Any, part: Part, prefix: str, path: str) -> int:
    table = part.read()
    book = table.to_pandas(ignore_metadata=True)
    for name, price in (("expected", model.predict), ("rate", model.predict_rate)):
        if prefix + name in table.column_names:
            raise gr.DataError(
                f"There is a column {prefix + name!r} already. "
                "Give the new columns other names, as with --prefix new_."
            )
        table = table.append_column(prefix + name, [price(book)])
    pq.write_table(table, path)
    return table.num_rows


def _observed(model: Any, table: Table, response: str | None, others: list[str]) -> tuple:
    """Actual, expected, exposure and the other columns, on the rows that have exposure."""
    y = None if response is None else to_numbers(table.column(response), response)
    try:
        observed = model._observed(table, y)
    except NoRowsError:
        return *np.zeros((3, 0)), dict.fromkeys(others, np.zeros(0))
    return *totals(observed), {name: observed.table.column(name) for name in others}


def _print_measures(name: str, observed: Any, options: Namespace) -> None:
    actual, expected, exposure, others = (observed[place] for place in range(4))
    lift = gr.lift_table(actual, expected, exposure=exposure, bins=options.bins)
    print(f"{name}\nActual / expected: {lift['actual'].sum() / lift['expected'].sum():.4f}")
    bases = {"exposure": exposure} | (
        {"premium": others[options.premium]} if options.premium else {}
    )
    for base, amounts in bases.items():
        gini = gr.gini_index(actual, expected, **{base: amounts})
        print(f"Gini index against {base}: {gini.value:.4f}, standard error {gini.std_error:.4f}")
    _print_table("Lift", lift)
    for column in options.by:
        by = others[column]
        table = gr.actual_vs_expected(actual, expected, by, exposure=exposure, bins=options.bins)
        _print_table(f"Actual against expected by {column}", table)
    print()


def _print_table(caption: str, table: pd.DataFrame) -> None:
    shown = [table.columns[0], "exposure", "actual", "expected", "ratio", "ratio_low", "ratio_high"]
    print(f"\n{caption}\n{table[shown].to_string(index=False, float_format=figure)}")
