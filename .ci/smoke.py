"""Use an installed glmrate from an empty folder. `.ci/packaging` runs this in each environment."""

import shutil
import subprocess
import sys
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd

import glmrate as gr


def command(*arguments):
    done = subprocess.run(["glmrate", *arguments], capture_output=True, encoding="ascii")
    assert done.returncode == 0, done.stderr


assert Path(gr.__file__).is_relative_to(sys.prefix), gr.__file__
assert not any(map(shutil.which, ["cc", "gcc", "g++", "clang"]))
assert resources.files("glmrate").joinpath("py.typed").is_file()
for name in gr.__all__:  # each loads without an extra
    getattr(gr, name)
for name in gr.datasets.list_tables()["name"]:
    assert len(gr.datasets.load_table(name))

command("demo", "--out", "demo")
assert "sorts risk better" in Path("demo/report.html").read_text("utf-8")
assert gr.RatingPlan.from_excel("demo/plan.xlsx").base_rate > 0

# The rates are 0.5 and 1.5, and the locale cannot spell the towns.
rows = "town,years,claims\nZürich,1,1\nZürich,3,1\nŁódź,0.5,2\nŁódź,1.5,1\n"
Path("book.csv").write_text(rows, "utf-8")
command("fit", "book.csv", "--formula", "claims ~ town", "--exposure", "years", "--out", "m.json")
command("export", "m.json", "--out", "plan")
command("score", "plan", "book.csv", "--out", "priced.csv")
priced = gr.read_table("priced.csv")
assert priced["town"].tolist() == ["Zürich", "Zürich", "Łódź", "Łódź"]
np.testing.assert_allclose(priced["rate"], [0.5, 0.5, 1.5, 1.5])

# Compiled loops that the demo does not reach.
book = gr.datasets.simulate_motor(5_000)
assert gr.GLMM("claims ~ fuel + (1 | area)", exposure="exposure").fit(book).converged_

print(f"Passed on Python {sys.version.split()[0]}, pandas {pd.__version__}.")
