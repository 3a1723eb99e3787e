"""Folders of Parquet files as pandas, polars, Spark and Delta leave them."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import glmrate as gr
from glmrate.cli import main

KEYS = {
    "codes": ["01", "02", "10"],
    "text": ["NA", "a/b c=d%", None],
    "whole": [2023, 2024, -1],
    "fraction": [0.7, 1.25, None],
    "flag": [True, False, True],
}


def values(path, name):
    column = gr.read_table(path).sort_values("y")[name]
    return [None if pd.isna(value) else value for value in column.tolist()]


def put(file, **columns):
    file.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), file)


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize(
    "write",
    [
        lambda rows, path: pd.DataFrame(rows).to_parquet(path, partition_cols=["k"]),
        lambda rows, path: pl.DataFrame(rows).write_parquet(path, partition_by="k"),
        lambda rows, path: pq.write_to_dataset(pa.table(rows), path, ["k"]),
    ],
)
def test_a_key_keeps_its_values(tmp_path, write, key):
    write({"k": KEYS[key], "y": [1, 2, 3]}, tmp_path / "book")
    assert list(map(repr, values(tmp_path / "book", "k"))) == list(map(repr, KEYS[key]))


def test_digits_that_pandas_held_as_text_stay_text(tmp_path):
    pd.DataFrame({"k": ["1", "2"], "y": [1, 2]}).to_parquet(tmp_path, partition_cols=["k"])
    assert values(tmp_path, "k") == ["1", "2"]


def test_sparks_folder_is_fitted_and_priced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for y, dept in enumerate(["__HIVE_DEFAULT_PARTITION__", "01", "10"], 1):
        put(Path(f"book/on=2024-01-31 00%3A00%3A00/dept={dept}/part-0.snappy.parquet"), y=[y])
    put(Path("book/_temporary/0/part-1.parquet"), y=[9])
    Path("book/._SUCCESS.crc").touch()
    assert main(["fit", "book", "--formula", "y ~ dept", "--missing", "level", "--out", "m"]) == 0
    assert main(["score", "m", "book", "--out", "priced"]) == 0
    assert values("priced", "dept") == [None, "01", "10"]
    assert values("priced", "expected") == pytest.approx([1, 2, 3])
    assert values("priced", "on") == [pd.Timestamp("2024-01-31")] * 3


def test_a_word_among_numeric_keys_is_named(tmp_path):
    for y, year in enumerate(["2023", "2024", "old"]):
        put(tmp_path / f"year={year}" / "0.parquet", y=[y])
    with pytest.warns(gr.RatingWarning, match="'year' was read as text.*'old'"):
        assert values(tmp_path, "year") == ["2023", "2024", "old"]


def added(name, key, **more):
    return {"add": {"path": name, "partitionValues": {"k": key}, **more}}


def commit(table, version, *actions):
    (table / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


FIELDS = [{"name": "k", "type": "string"}, {"name": "y", "type": "long"}]
TABLE = {"schemaString": json.dumps({"fields": FIELDS}), "partitionColumns": ["k"]}
START = [{"protocol": {"minReaderVersion": 1}}, {"metaData": TABLE}]


@pytest.fixture
def delta(tmp_path):
    (tmp_path / "_delta_log").mkdir()
    for y, name in enumerate(["old", "a b", "new", "uncommitted"]):
        put(tmp_path / "k=7" / name, y=[y])
    commit(tmp_path, 0, *START, added("k=7/old", "7"), added("k=7/a%20b", "7"))
    commit(tmp_path, 1, added("k=7/new", None), {"remove": {"path": "k=7/old"}})
    return tmp_path


def test_a_delta_table_is_read_by_its_log_or_its_checkpoint(delta):
    assert (values(delta, "y"), values(delta, "k")) == ([1, 2], ["7", None])
    (delta / "_delta_log" / f"{0:020}.json").unlink()
    with pytest.raises(gr.DataError, match="lacks some versions"):
        gr.read_table(delta)
    rows = [*START, added("k=7/old", "7"), added("k=7/a%20b", "7")]
    columns = {name: [row.get(name) for row in rows] for name in ("protocol", "metaData", "add")}
    put(delta / "_delta_log" / f"{0:020}.checkpoint.parquet", **columns)
    assert values(delta, "y") == [1, 2]
    with pytest.raises(gr.DataError, match="files of a Delta table"):
        gr.read_table(delta / "k=7")


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (added("k=7/new", "7", deletionVector={"cardinality": 1}), "deletionVectors"),
        ({"metaData": TABLE | {"configuration": {"delta.columnMapping.mode": "id"}}}, "Mapping"),
        ({"protocol": {"minReaderVersion": 3, "readerFeatures": ["later"]}}, "uses 'later'"),
        (added("../other", "7"), "outside its folder"),
        (added("gone", "7"), "lost its files 'gone'"),
        ({"add": 5}, "log is damaged"),
    ],
)
def test_a_delta_table_that_its_files_do_not_give_is_refused(delta, action, message):
    commit(delta, 2, action)
    with pytest.raises(gr.DataError, match=f"Delta table.*{message}"):
        gr.read_table(delta)


@pytest.mark.parametrize(
    ("log", "kind"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/x", "Hudi")]
)
def test_other_tables_with_a_log_are_refused(tmp_path, log, kind):
    for name in ("data/0.parquet", log):
        put(tmp_path / name, y=[1])
    with pytest.raises(gr.DataError, match=kind):
        gr.read_table(tmp_path)


def test_periods_survive_parquet_in_a_new_process(tmp_path):
    pd.DataFrame({"p": pd.period_range("2022Q4", periods=2, freq="Q")}).to_parquet(tmp_path / "p")
    code = "import sys, glmrate; print(*glmrate.read_table(sys.argv[1]).p)"
    command, root = [sys.executable, "-c", code, tmp_path / "p"], Path(gr.__file__).parents[1]
    assert subprocess.check_output(command, cwd=root, text=True).split() == ["2022Q4", "2023Q1"]


def test_columns_added_to_a_delta_table_and_keys_that_are_times(delta):
    fields = [{"name": "k", "type": "timestamp"}, FIELDS[1], {"name": "z", "type": "double"}]
    put(delta / "later", y=[9], z=[0.5])
    table = TABLE | {"schemaString": json.dumps({"fields": fields})}
    gone = {"remove": {"path": "k=7/a%20b"}}
    commit(delta, 2, {"metaData": table}, gone, added("later", "2024-01-31T10:00:00.000000Z"))
    assert values(delta, "z") == [None, 0.5]
    assert values(delta, "k") == [None, pd.Timestamp("2024-01-31 10:00")]
