"""Reading and writing a CSV file of 678,013 policies, against pyarrow and pandas."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv
from _timing import portfolio, print_table, race

import glmrate as gr
from glmrate.io.tables.writing import write_table

# The peaks of Arrow's memory and of Python's and NumPy's, which need not come at one time.
_MEMORY = """
import sys, tracemalloc
import pyarrow
from glmrate import read_table
tracemalloc.start()
read_table(sys.argv[1])
print(tracemalloc.get_traced_memory()[1] + pyarrow.default_memory_pool().max_memory())
"""


def write_european(book: pd.DataFrame, path: Path) -> None:
    """Semicolons, decimal commas, thousands points, a euro sign, and a Windows code page."""
    swap = str.maketrans(",.", ".,")
    book.assign(
        Premium=[f"{amount:,.2f} €".translate(swap) for amount in book.Premium],
        Region="Région " + book.Region.astype(str),
    ).to_csv(path, sep=";", decimal=",", encoding="cp1252", lineterminator="\r\n", index=False)


def read_european(path: Path) -> pd.DataFrame:
    """pyarrow is told the conventions, and leaves the premium as text."""
    return arrow_csv.read_csv(
        path,
        arrow_csv.ReadOptions(encoding="cp1252"),
        arrow_csv.ParseOptions(delimiter=";"),
        arrow_csv.ConvertOptions(decimal_point=","),
    ).to_pandas()


def peak_memory(path: Path) -> int:
    """The most bytes that a read holds at once, in a process of its own."""
    return int(subprocess.check_output([sys.executable, "-c", _MEMORY, str(path)]))


def main() -> None:
    book = portfolio("freMTPL2freq")
    scored = book.assign(expected=book.Exposure * book.Density**0.1 / book.DrivAge)
    with tempfile.TemporaryDirectory() as folder:
        clean, european, large, out = (Path(folder, f"{name}.csv") for name in "abcd")
        write_table(book, clean)
        write_european(book.assign(Premium=(scored.expected * 50_000).round(2)), european)
        header, rows = clean.read_bytes().split(b"\n", 1)
        large.write_bytes(header + b"\n" + rows * 10)
        reads = {
            "glmrate": lambda: gr.read_table(clean),
            "pyarrow": lambda: arrow_csv.read_csv(clean).to_pandas(),
            "pandas": lambda: pd.read_csv(clean),
        }
        european_reads = {
            "glmrate": lambda: gr.read_table(european),
            "pyarrow": lambda: read_european(european),
        }
        writes = {
            "glmrate": lambda: write_table(scored, out),
            "pyarrow": lambda: arrow_csv.write_csv(pa.table(scored), out),
            "pandas": lambda: scored.to_csv(out, index=False),
        }
        results = {
            "Read": race(reads),
            "Read a European file": race(european_reads),
            "Write, with a prediction": race(writes, repeats=1),
        }
        sizes = race({"one": reads["glmrate"], "ten": lambda: gr.read_table(large)}, repeats=3)
        memory = peak_memory(large) / peak_memory(clean)
    print_table(
        ["Job", "Library", "Seconds", "Against pyarrow"],
        [
            (job, library, f"{time:.2f}", f"{time / seconds['pyarrow']:.1f}")
            for job, seconds in results.items()
            for library, time in seconds.items()
        ],
    )
    growth = [f"{sizes['ten'] / sizes['one']:.1f}", f"{memory:.1f}"]
    print_table(["At ten times the rows", "Time", "Memory"], [["Growth of a read", *growth]])


if __name__ == "__main__":
    main()
