"""Any input gives a result or one of our errors, and one that is too large is refused early."""

import contextlib
import gzip
import hashlib
import io
import json
import struct
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

import glmrate as gr
from glmrate import _archives
from glmrate.design.formula.parser import Formula
from glmrate.io.tables.reading import Options, read_book

BOOK = pd.DataFrame({"a": list("ABAB") * 3, "x": np.arange(12.0) + 1, "y": [1, 2, 3] * 4})
SAVED = Path(__file__).parent / "io" / "saved" / "v1" / "PoissonGLM.json"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("limits") / "file"


@contextlib.contextmanager
def only_our_errors():
    with warnings.catch_warnings(), contextlib.suppress(gr.DataError, gr.FormulaError):
        warnings.simplefilter("ignore", UserWarning)
        yield


@contextlib.contextmanager
def refused_in_little_memory(message):
    tracemalloc.start()
    try:
        with pytest.raises((gr.DataError, gr.FormulaError), match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def with_checksum(body):
    digest = hashlib.sha256(json.dumps(body, separators=(",", ":")).encode()).hexdigest()
    return json.dumps({"format": "glmrate", "version": 1, "sha256": digest, "object": body})


def pieces(text, size):
    return st.lists(st.sampled_from(text.split("§")), max_size=size).map("".join)


TERMS = st.recursive(
    st.sampled_from(
        ["a", "x", "y", "1", "0", ".", "-1", "2.5", "'A'", "[1, 2]", "{'A': 1}", "1e999", "²"]
    ),
    lambda inner: st.tuples(
        st.sampled_from(
            [
                "{} + {}",
                "{}:{}",
                "({})**{}",
                "{} / {}",
                "{} - {}",
                "I({} > {})",
                "({} | {})",
                "log({})",
            ]
            + [
                f"{name}({{}}, {{}})"
                for name in ["C", "band", "lump", "group", "fixed", "bs", "cr"]
            ]
        ),
        inner,
        inner,
    ).map(lambda parts: parts[0].format(*parts[1:])),
    max_leaves=5,
)


@settings(max_examples=150)
@given(TERMS | pieces("a§x§ §+§*§:§(§)§[§]§,§'§\"§~§\\§\n§#§0§.§C(§Q(§é§\0§$§lambda", 10))
def test_any_formula(right):
    with only_our_errors():
        assert np.isfinite(gr.GLM(f"y ~ {right}", family="gaussian").fit(BOOK).predict(BOOK)).all()


@settings(max_examples=150)
@given(pieces('0§1§234§.§,§,§;§"§\n§\n§\n§\r§\t§ §-§+§e§NA§é§%§€§(§)§Total§1/2/2024§inf', 25))
def test_any_text(path, text):
    path.write_bytes(text.encode())
    with only_our_errors():
        book = read_book(path, Options())
        assert len(book.frame) == len(book.verbatim())
        gr.check_data(book.frame, against=book.frame)


@pytest.mark.parametrize("save", ["to_csv", "to_excel", "to_parquet", "to_feather", "to_stata"])
def test_any_damage_to_a_file(path, save):
    stream, rng = io.BytesIO(), np.random.default_rng(0)
    getattr(BOOK, save)(stream)
    for _ in range(30):
        content = np.frombuffer(stream.getvalue(), np.uint8).copy()
        content[rng.integers(len(content), size=2)] = rng.integers(256, size=2)
        path.write_bytes(
            content[: rng.choice([len(content), rng.integers(len(content))])].tobytes()
        )
        with only_our_errors():
            assert isinstance(gr.read_table(path), pd.DataFrame)


@settings(max_examples=200)
@given(
    st.randoms(use_true_random=False),
    st.sampled_from([None, -1, 10**12, 0.5, "x", "", [], {}, [[1]]]),
)
def test_any_edit_to_a_saved_model(path, random, value):
    body = node = json.loads(SAVED.read_text("utf-8"))["object"]
    while True:
        key = random.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if not (isinstance(node[key], dict | list) and node[key]) or random.random() < 0.1:
            break
        node = node[key]
    node[key] = value
    path.write_text(with_checksum(body))
    with only_our_errors():
        assert hasattr(gr.load(path), "predict")


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + " * 300_000 + "x", "limit is 1,000,000"),
        ("(" * 31 + "x" + ")" * 31, "limit is 30"),
        ("I(x" + " + x" * 150 + ")", "limits are 100"),
        ("*".join(f"x{i}" for i in range(14)), "5,000 terms"),
        ("(" + "+".join(f"x{i}" for i in range(99)) + ")**9", "5,000 terms"),
    ],
    ids=["length", "brackets", "depth", "product", "power"],
)
def test_a_formula_past_a_limit(right, message):
    with pytest.raises(gr.FormulaError, match=message):
        gr.PoissonGLM(f"y ~ {right}").fit(BOOK)


def test_a_sum_of_a_thousand_terms_is_within_them():
    assert len(Formula("+".join(f"x{i}" for i in range(1000))).expand([], []).terms) == 1000


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("C(id)", r"C\(id\) has 60,000 levels.*identifier"),
        ("C(a):C(b)", r"C\(a\):C\(b\) \(240 × 250"),
    ],
)
def test_an_identifier_is_named_as_the_cause(right, message):
    ids = np.arange(60_000)
    with refused_in_little_memory(message):
        gr.PoissonGLM(f"y ~ {right}").fit(
            {"id": ids, "a": ids // 250, "b": ids % 250, "y": ids % 2}
        )


@pytest.mark.parametrize(("shape", "message"), [([10**10], "too large"), ([-1], "damaged")])
def test_a_saved_array_past_the_limit(path, shape, message):
    path.write_text(with_checksum({"$": "array", "dtype": "float64", "shape": shape, "packed": ""}))
    with refused_in_little_memory(message):
        gr.load(path)


def test_a_saved_file_past_the_limit(tmp_path):
    with (tmp_path / "model.json").open("wb") as stream:
        stream.truncate(501_000_000)
    with refused_in_little_memory("limit for a saved model is 500 MB"):
        gr.load(tmp_path / "model.json")
    (tmp_path / "model.json").unlink()


@pytest.mark.parametrize("read", [gr.read_table, gr.RatingPlan.from_excel])
@pytest.mark.parametrize(("size", "message"), [(3 * 10**9, "2,000 MB"), (10**9, "200 times")])
def test_a_workbook_that_unpacks_past_the_limit(path, read, size, message):
    Workbook().save(path)
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, content.index(b"PK\x01\x02") + 24, size)
    path.write_bytes(content)
    with refused_in_little_memory(message):
        read(path)


def test_a_stray_cell_far_from_the_table(path):
    book = Workbook()
    book.active["A1"], book.active["XFD10000"] = "a", "b"
    book.save(path)
    with refused_in_little_memory("stray cells.*row 10,000"):
        gr.read_table(path)


def test_compressed_text_past_the_limit(path, monkeypatch):
    monkeypatch.setattr(_archives, "ALWAYS_UNPACKED", 10**6)
    path.write_bytes(gzip.compress(b"0" * 10**6) * 1000)
    monkeypatch.setattr(_archives, "MAX_EXPANSION", 2)
    with refused_in_little_memory("times its size"):
        gr.read_table(path)


def test_a_product_of_splines_past_the_limit():
    x, z = np.random.default_rng(0).random((2, 5000))
    with refused_in_little_memory("10,000 columns"):
        gr.GammaGLM("y ~ bs(x, df=100):bs(z, df=100) + bs(x, df=100) + bs(z, df=100)").fit(
            {"x": x, "z": z, "y": x + 1}
        )
