"""A fit on partitions is the fit in memory."""

import pickle
import re

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import glmrate as gr
from glmrate._distributed import Distributed, storage, tasks, values
from glmrate.design import dask_summaries as surveys
from glmrate.models.base.problem import build_problem

YEARS = {"exposure": "years"}


@pytest.mark.parametrize(
    "model",
    [
        gr.PoissonGLM("claims ~ zone * fuel + band(value, 7) + bs(age, df=5) + year", **YEARS),
        gr.PoissonGLM("claims ~ cr(value, df=4) + zone:log(age) + lump(fleet, 0.024)", **YEARS),
        gr.PoissonGLM("claims ~ 0 + zone + age + offset(log(tariff))", weights="weight", **YEARS),
        gr.PoissonGLM("claims ~ band(value, 4) + bs(mileage, df=4):fuel", missing="level", **YEARS),
        gr.PoissonGLM("claims ~ mileage + band(age, [30, 60])", missing="level", **YEARS),
        gr.PoissonGLM("claims ~ fixed(fuel, {'diesel': 1.1}) + age", cov_type="robust", **YEARS),
        gr.PoissonGLM("claims ~ fuel + band(age, [30, 60]) + band(age, [60]):fuel", **YEARS),
        gr.TweedieGLM("loss ~ zone + bs(value, df=4)", power=1.6, **YEARS),
        gr.NegativeBinomialGLM("claims ~ zone + age", **YEARS),
        gr.BinomialGLM("claimed ~ zone + year", **YEARS),
        gr.GammaGLM("premium ~ zone + year", dispersion="mle"),
        gr.GLM("premium ~ zone + year", family="lognormal", weights="weight"),
        gr.GLM("premium ~ zone + value", family="gaussian"),
    ],
    ids=lambda model: model.formula,
)
def test_glm(agree, model):
    parts, whole = agree(model)
    assert_allclose(parts.coef_, whole.coef_, rtol=1e-8, atol=1e-10)
    for name in ("deviance_", "null_deviance_", "log_likelihood_", "dispersion_", "n_rows_"):
        assert getattr(parts, name) == pytest.approx(getattr(whole, name), rel=1e-7)
    assert parts._summary_lines == whole._summary_lines


@pytest.mark.parametrize(
    "model",
    [
        gr.PoissonGLM(
            "claims ~ zone * fuel + year", penalty=gr.Penalty(1e-3, l1_ratio=0.5), **YEARS
        ),
        gr.PoissonGLM("claims ~ fuse(value) + fuse(zone) + smooth(age)", **YEARS),
        gr.PoissonGLM(
            "claims ~ spatial(fleet, lat=lat, lon=lon) + monotone(year, 'increasing')", **YEARS
        ),
    ],
    ids=lambda model: model.formula,
)
def test_penalties(agree, policies, model):
    book = policies.assign(lat=45 + policies.fleet // 7 / 9, lon=np.sqrt(policies.fleet % 7))
    parts, whole = agree(model, table=book)
    pd.testing.assert_frame_equal(parts.penalties_, whole.penalties_)


@pytest.mark.parametrize("name", [None, "fleet"])
def test_folds_share_out_the_rows_and_keep_groups_whole(policies, split, name):
    penalty = gr.Penalty("cv", cv=3, cv_group=name)
    model = gr.PoissonGLM("claims ~ C(fleet)", penalty=penalty, **YEARS)
    training = model._prepare(split(policies), None, None)
    problem = build_problem(training, *model._setting()[:2])
    coef, folds = np.zeros(problem.matrix.width), penalty._folds(training.experience)
    whole = problem.evaluate(coef).gram.main_diagonal()
    fold_of = folds.assign(problem)
    splits = [(fold_of != fold, fold_of == fold) for fold in range(folds.n_folds)]
    pairs = [[problem.subset(s).evaluate(coef).gram.main_diagonal() for s in two] for two in splits]
    fitted, held = np.transpose(pairs, (1, 0, 2))
    assert_allclose(fitted + held, [whole] * 3)
    assert_allclose(held.sum(axis=0), whole)
    assert set((held[:, 1:] > 0).sum(axis=0)) == {3 if name is None else 1}


def test_edges_of_a_column_with_too_many_values_to_tally(agree, monkeypatch):
    monkeypatch.setattr(surveys, "_MOST_VALUES", 50)
    formula = "claims ~ band(value, 9) + band(mileage, 3) + band(age, 4)"
    parts, whole = agree(gr.PoissonGLM(formula, missing="level", **YEARS))
    assert [v.edges for v in parts._design.variables] == [v.edges for v in whole._design.variables]


def test_a_large_book_with_a_large_factor_and_a_sampled_start(agree):
    book = gr.datasets.simulate_motor(120_000, random_state=1)
    book["postcode"] = np.arange(len(book)) // 380
    for term in ("region", "C(postcode)"):
        model = gr.PoissonGLM(f"claims ~ area + log(density) + {term}", exposure="exposure")
        parts, whole = agree(model, table=book, spread=dd.from_pandas(book, npartitions=9))
        # Small partitions take Newton's steps alone, as a fit in memory does with few iterations.
        assert parts.n_iter_ == whole.set_params(max_iter=20).fit(book).n_iter_


def test_partitions_with_different_categories(agree, policies, split):
    def own_categories(part):
        return part.astype({"zone": "category", "fleet": "category"})

    book = policies.sort_values("zone", ascending=False, kind="stable")
    model = gr.PoissonGLM("claims ~ zone + fleet", **YEARS)
    agree(model, table=own_categories(book), spread=split(book, each=own_categories))


def test_a_column_in_another_letter_case_is_found(agree, policies):
    agree(gr.PoissonGLM("claims ~ zone + age", **YEARS), table=policies.rename(columns=str.upper))


def test_y_and_sample_weight_as_dask_columns(policies, split):
    book, columns = split(policies), ["zone", "age", "years"]
    parts = gr.PoissonGLM(**YEARS).fit(book[columns], book.claims, book.weight)
    whole = gr.PoissonGLM(**YEARS).fit(policies[columns], policies.claims, policies.weight)
    assert_allclose(parts.coef_, whole.coef_, rtol=1e-8)
    assert list(parts.feature_names_in_) == columns


@pytest.mark.parametrize(
    "model",
    [
        gr.MinimumBias("zone + band(age, 4) + offset(log(tariff))", weights="weight", **YEARS),
        gr.MinimumBias("zone + fuel", method="least_squares", differentials="tariff", **YEARS),
        gr.BuhlmannStraub("fleet", weights="weight", **YEARS),
        gr.BuhlmannStraub("zone", prior="tariff", **YEARS),
        gr.HierarchicalCredibility(["zone", "fleet"], **YEARS),
    ],
)
def test_classical_methods(agree, model):
    parts, whole = agree(model, "claims")
    assert parts.summary() == whole.summary()


@pytest.mark.parametrize(
    "model",
    [
        gr.GLMM("claims ~ year + log(value) + (1 | fleet) + (1 | zone)", **YEARS),
        gr.GLMM(
            "loss ~ year + (1 | fleet) + (0 + tariff | zone)",
            family=gr.Tweedie(1.5),
            method="pql",
            **YEARS,
        ),
        gr.GLMM("claimed ~ age + (1 | zone:fuel)", family="binomial", weights="weight"),
        gr.GLMM(
            "claims ~ log(value) + (1 | fleet) + (1 | zone)", method="quadrature", tol=1e-2, **YEARS
        ),
        gr.GLMM("claims ~ log(value) + (1 | fleet)", mixing="gamma", **YEARS),
    ],
    ids=lambda model: model.formula,
)
def test_glmm(agree, model):
    parts, whole = agree(model)
    assert parts.variances_ == pytest.approx(whole.variances_, rel=1e-8)
    assert parts._summary_lines == whole._summary_lines


@pytest.mark.filterwarnings("ignore:The correlation of")  # this book's fleets have one slope
def test_glmm_with_curves_and_correlated_slopes(agree):
    formula = "claims ~ monotone(smooth(age, df=5), 'decreasing') + (tariff | fleet)"
    parts, whole = agree(gr.GLMM(formula, method="pql", tol=1e-2, **YEARS))
    assert parts.variances_ == pytest.approx(whole.variances_, rel=1e-6)


SEVERITY = gr.GammaGLM("loss ~ zone * fuel + band(value, 3)")


@pytest.mark.parametrize(
    "options",
    [{"severity": SEVERITY, "cap": 2000}, {"severity": gr.MinimumBias("loss ~ zone")}],
)
def test_frequency_and_severity(agree, options):
    frequency = gr.PoissonGLM("claims ~ zone + age", weights="weight", **YEARS)
    parts, whole = agree(gr.FrequencySeverity(frequency, claims="claims", **options))
    assert parts._summary_lines == whole._summary_lines


def test_a_level_without_claims_borrows_its_severity(agree, policies):
    book = policies.copy()
    book.loc[book.zone == "E", ["claims", "loss"]] = 0
    model = gr.FrequencySeverity(gr.PoissonGLM("age", **YEARS), severity=SEVERITY, claims="claims")
    with pytest.warns(gr.RatingWarning, match="policies but no claims"):
        agree(model, table=book)


def test_a_monotone_severity_keeps_its_order(agree, policies):
    book = policies.replace({"year": {2024: 2025}})  # 2024 has no exposure
    book.loc[book.year == 2023, ["claims", "loss"]] = 0
    severity = gr.GammaGLM("loss ~ monotone(C(year), 'increasing')")
    model = gr.FrequencySeverity(gr.PoissonGLM("age", **YEARS), severity=severity, claims="claims")
    with pytest.warns(gr.RatingWarning, match="To keep its order"):
        agree(model, table=book)


def test_perils_with_instruments(agree, policies):
    perils = {"loss": gr.TweedieGLM("zone + age"), "theft": gr.TweedieGLM("log(value) + fuel")}
    model = gr.MultiPeril(perils, instruments="pure_premium", **YEARS)
    parts, whole = agree(model, ["loss", "theft"], rtol=1e-7)
    pd.testing.assert_frame_equal(parts._totals, whole._totals)


def test_perils_with_their_own_cover_and_every_column(agree, policies):
    book = policies[["zone", "age", "loss", "theft"]].assign(
        cover_loss=policies.years, cover_theft=policies.years * (policies.index >= 900)
    )
    book["theft"] *= book.cover_theft > 0
    each = gr.FrequencySeverity(gr.PoissonGLM(), severity=gr.GammaGLM("{peril} ~ age"))
    agree(gr.MultiPeril(each, perils=["loss", "theft"], exposure="cover_{peril}"), table=book)


def test_the_warnings_are_those_of_the_whole_table(agree, policies):
    book = policies.assign(claims=policies.claims * (policies.zone != "E"), twice=2 * policies.age)
    with pytest.warns(gr.RatingWarning) as caught:
        agree(gr.PoissonGLM("claims ~ zone + age + twice", **YEARS), table=book, rtol=1e-5)
    assert {"aliased" in str(w.message) for w in caught} == {True, False}


@pytest.mark.parametrize(
    "model",
    [gr.GLM("y ~ a + b", family="gaussian"), gr.MinimumBias("y ~ a + b", structure="additive")],
)
def test_a_negative_rate_names_its_partition_and_cell(split, model):
    book = pd.DataFrame({"a": list("ppqq"), "b": list("rsrs"), "y": [9.0, 1, 1, 0]})
    with pytest.warns(gr.RatingWarning, match="negative in 1 row .* of partition 1.*a=q, b=s"):
        model.fit(split(book, [0, 2, 4]))


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("years", -1.0, "The exposure column 'years' is negative in 1 row (at position 7)"),
        ("claims", -2, "The Poisson family needs 'claims' to be"),
        ("value", np.nan, "'value'"),
        ("value", 0.0, "log(value) is infinite or undefined in 1 row (at position 7)"),
        ("zone", None, "'zone'"),
    ],
)
def test_a_bad_value_names_its_partition(policies, split, column, value, words):
    book = policies.copy()
    book.loc[4007, column] = value
    with pytest.raises(gr.DataError, match=f"(?i)In partition 5: .*{re.escape(words)}"):
        gr.PoissonGLM("claims ~ zone + log(value)", **YEARS).fit(split(book))


def test_mistakes_about_the_whole_table(policies, split):
    book, model = split(policies), gr.PoissonGLM("claims ~ zone", **YEARS)
    for table, y, words in [
        (book[book.age < 0], None, "empty"),
        (book.assign(years=0.0, claims=0), None, "zero exposure"),
        (book.assign(claims=0), None, "zero in every row"),
        (book.rename(columns={"zone": "zones"}), None, "Did you mean 'zones'"),
        (book, policies.claims, "y must be one of its columns"),
        (book, book.claims.repartition(npartitions=2), "y has 2 partitions"),
        (policies, book.claims, "y is a Dask column"),
    ]:
        with pytest.raises(gr.DataError, match=words):
            model.fit(table, y)
    with pytest.raises(gr.DataError, match="equals y"):
        gr.PoissonGLM(**YEARS).fit(book[["zone", "claims", "years"]], book.claims)


def test_a_column_of_numbers_here_and_text_there_is_refused(policies, split):
    def with_text(part):
        return part.assign(age=part.age.astype(str)) if len(part) == 900 else part

    with pytest.raises(gr.DataError, match="numbers in some partitions and labels in others"):
        gr.PoissonGLM("claims ~ age", **YEARS).fit(split(policies, each=with_text))


def test_what_needs_every_row_says_so_without_reading_any(policies):
    def unread(_):
        raise AssertionError("The table was collected.")

    book = dd.from_map(unread, [0, 1], meta=policies.iloc[:0])
    model = gr.PoissonGLM("claims ~ zone", **YEARS).fit(policies)
    for job in [
        lambda: gr.GEE("claims ~ zone", group="fleet", **YEARS).fit(book),
        lambda: gr.RegressionCredibility("age", group="zone").fit(book, book.claims),
        lambda: gr.FrequencySeverity(model, severity=Ridge()).fit(book, book.loss),
        lambda: gr.AutoGLM("claims ~ zone", **YEARS).fit(book),
        lambda: model.residuals(book),
        lambda: model.simulate(book),
        lambda: model.drop1(book),
        lambda: gr.report(model, book, path="unwritten.html"),
    ]:
        with pytest.raises(gr.DataError, match="Dask table.*compute"):
            job()


def test_a_pass_sends_no_rows_and_the_model_keeps_none(policies, monkeypatch):
    book, sizes, submit = pd.concat([policies] * 10, ignore_index=True), [], tasks.submit

    def measured(steps, inputs):
        sizes.append(len(cloudpickle.dumps(steps)))
        return submit(steps, inputs)

    monkeypatch.setattr(tasks, "submit", measured)
    model = gr.PoissonGLM("claims ~ zone + band(age, 5) + log(value)", **YEARS)
    model.fit(dd.from_pandas(book, npartitions=2))
    assert max(sizes) < 20_000
    assert b"_spread" not in pickle.dumps(model)


def test_without_a_cluster_large_partitions_wait_on_disk(agree, monkeypatch, tmp_path):
    monkeypatch.setattr(values, "_LOCAL_BYTES", 0)
    paths, load = set(), storage.OnDisk.load
    monkeypatch.setattr(storage.OnDisk, "load", lambda own: paths.add(own.path) or load(own))
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        agree(gr.PoissonGLM("claims ~ zone + log(value)", **YEARS))
    assert paths
    assert all(path.startswith(str(tmp_path)) for path in paths)
    assert not list(tmp_path.iterdir())


def test_spread_rows_cannot_be_collected_by_accident():
    rows = Distributed.of([np.arange(3), np.arange(2)], "ab")
    assert ((rows + 1).sum(), len(rows), rows @ rows) == (9, 5, 6)
    for job in (np.asarray, list, bool, np.sort):
        with pytest.raises(gr.DataError, match="every row on one machine"):
            job(rows)


def test_a_fused_number_bands_infinity_as_in_memory(policies, split):
    book = policies.assign(limit=policies["value"].where(policies["age"] < 70, np.inf))
    model = gr.PoissonGLM("claims ~ fuse(limit, alpha=0.001) + age", **YEARS)
    wanted = model.fit(book).predict(book)
    assert model.fit(split(book)).predict(book) == pytest.approx(wanted, rel=1e-6)
    assert model._design.variables[1].grid == []  # or a chart would show the partitions' means
