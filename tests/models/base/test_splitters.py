"""scikit-learn's splitters as `cv=`, in a penalty and in AutoGLM."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import model_selection as splitters
from sklearn.base import clone

import glmrate as gr

FORMULA = "claims ~ area + driver_age"


def ridge(**options):
    return gr.PoissonGLM(FORMULA, exposure="exposure", penalty=gr.Penalty(**options))


def auto(**options):
    return gr.AutoGLM(FORMULA, exposure="exposure", verbose=False, **options)


@pytest.fixture(scope="module")
def rows():
    book = gr.datasets.simulate_motor(6_000)
    return book.assign(half=book.index // 3_000, claims=book.claims + (book.driver_age < 25))


@pytest.mark.parametrize("make", [ridge, auto])
def test_a_splitters_folds_are_the_ones_used(rows, make):
    weight = 1.0 * (rows.index % 10 > 0)  # a splitter counts these rows too

    def prices(**options):
        model = clone(make(**options)).fit(rows, sample_weight=weight)
        # AutoGLM's folds measure its plan, and set no price.
        return model.size_path_.cv_deviance if make is auto else model.predict(rows)

    by_half = prices(cv=2, cv_group="half")
    assert_allclose(prices(cv=splitters.KFold(2)), by_half, rtol=1e-6)
    assert_allclose(prices(cv=splitters.PredefinedSplit(rows.half)), by_half, rtol=1e-6)
    assert_allclose(prices(cv=splitters.LeaveOneGroupOut(), cv_group="half"), by_half, rtol=1e-6)
    assert not np.allclose(prices(cv=splitters.StratifiedKFold(7)), by_half, rtol=1e-6)


@pytest.mark.parametrize("make", [ridge, auto])
def test_a_model_is_saved_without_its_splitter(rows, make, tmp_path):
    model = make(cv=splitters.KFold(2)).fit(rows)
    gr.save(model, tmp_path / "model.json")
    loaded = gr.load(tmp_path / "model.json")
    assert_array_equal(loaded.predict(rows), model.predict(rows))
    assert_allclose(loaded.to_plan().predict(rows), model.predict(rows), rtol=1e-10)
    assert loaded.score(rows) == model.score(rows)
    assert "KFold" in loaded.summary()
    with pytest.raises(ValueError, match="KFold, which was not saved"):
        loaded.fit(rows)


@pytest.mark.parametrize("make", [ridge, auto])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": splitters.TimeSeriesSplit(3)}, "exactly once"),
        ({"cv": splitters.RepeatedKFold(n_splits=2, n_repeats=2)}, "exactly once"),
        ({"cv": splitters.PredefinedSplit([0, 1] * 4_000)}, "each of the 6,000 rows"),
        ({"cv": splitters.GroupKFold(2)}, "Name their column in cv_group"),
        ({"cv": splitters.KFold(3), "cv_group": "half"}, "splits 2 groups of 'half'"),
        ({"cv": splitters.KFold(2)}, "no claim in 1 of the 2 folds"),
    ],
)
def test_unusable_folds_are_explained(rows, make, options, message):
    with pytest.raises(ValueError, match=message):
        make(**options).fit(rows.assign(claims=rows.claims * rows.half))
