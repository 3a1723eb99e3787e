import tomllib
from pathlib import Path

import pytest

import glmrate as gr

ROOT = Path(__file__).parents[2]


def test_the_manifest_lists_exactly_the_files():
    folder = ROOT / "datasets"
    files = {path.relative_to(folder).with_suffix("").as_posix() for path in folder.rglob("*.csv")}
    assert set(gr.datasets.list_tables()["name"]) == files


def test_every_table_loads_with_its_citation_and_origin():
    for facts in gr.datasets.list_tables().to_dict("records"):
        table = gr.datasets.load_table(facts["name"])
        assert len(table) > 0
        assert table.attrs == facts
        assert facts["origin"] in {"published", "mixed", "computed", "invented"}
        assert "(19" in facts["citation"] or "(20" in facts["citation"]
        assert (facts["origin"] == "invented") == ("invented" in facts["description"].lower())


def test_codes_keep_their_leading_zeros():
    table = gr.datasets.load_table("klinker_glmm_credibility/inferred_credibility")
    assert table["level"].iloc[0] == "01"


def test_changing_a_loaded_table_does_not_change_the_next():
    first = gr.datasets.load_table("holler_minimum_bias")
    first["claims"] = 0
    first.attrs["origin"] = "mine"
    second = gr.datasets.load_table("holler_minimum_bias")
    assert (second["claims"].sum(), second.attrs["origin"]) == (268, "published")


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("van_slike_trend/data", "van_slyke_trend/data"),
        ("triangles", "graves_castillo_relativities/triangles"),
        ("nothing like it", "list_tables"),
    ],
)
def test_an_unknown_name_gets_the_nearest(name, hint):
    with pytest.raises(ValueError, match=hint):
        gr.datasets.load_table(name)


def test_a_wheel_carries_the_tables_where_the_loader_looks():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    wheel = settings["tool"]["hatch"]["build"]["targets"]["wheel"]
    assert wheel["force-include"]["datasets"] == "glmrate/datasets/tables"
