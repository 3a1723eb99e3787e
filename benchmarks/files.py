"""Reading and writing a CSV file of 678,013 policies, against pyarrow and pandas."""

import tempfile
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv
from _timing import portfolio, print_table, race

import glmrate as gr
from glmrate.io.writing import write_table


def main() -> None:
    book = portfolio("freMTPL2freq")
    scored = book.assign(expected=book.Exposure * book.Density**0.1 / book.DrivAge)
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "book.csv"), Path(folder, "scored.csv")
        write_table(book, source)
        reads = {
            "glmrate": lambda: gr.read_table(source),
            "pyarrow": lambda: arrow_csv.read_csv(source).to_pandas(),
            "pandas": lambda: pd.read_csv(source),
        }
        writes = {
            "glmrate": lambda: write_table(scored, out),
            "pyarrow": lambda: arrow_csv.write_csv(pa.table(scored), out),
            "pandas": lambda: scored.to_csv(out, index=False),
        }
        results = {"Read": race(reads), "Write, with a prediction": race(writes, repeats=3)}
    print_table(
        ["Job", "Library", "Seconds", "Against pyarrow"],
        [
            (job, library, f"{time:.2f}", f"{time / seconds['pyarrow']:.1f}")
            for job, seconds in results.items()
            for library, time in seconds.items()
        ],
    )


if __name__ == "__main__":
    main()
