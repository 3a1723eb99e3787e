"""A lasso path against glum's, and `spatial` out of sample on Belgian postcodes."""

import warnings

import glum
import numpy as np
from _timing import once, portfolio, print_table
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

import glmrate as gr

FACTORS = ["Area", "VehPower", "VehAge", "DrivAge", "VehBrand", "VehGas", "Region"]
LINES = ["BonusMalus", "Density"]


def french_book():
    book = portfolio("freMTPL2freq")
    book = book.assign(
        ClaimNb=book.ClaimNb.clip(upper=4),
        Exposure=book.Exposure.clip(upper=1),
        VehPower=book.VehPower.clip(upper=9),
        VehAge=np.digitize(book.VehAge, [1, 11]),
        DrivAge=np.digitize(book.DrivAge, [21, 26, 31, 41, 51, 71]),
        BonusMalus=book.BonusMalus.clip(upper=150).astype(float),
        Density=np.log(book.Density),
    )
    return book.astype(dict.fromkeys(FACTORS, "category"))


def lasso_path():
    book, formula = french_book(), "ClaimNb ~ " + " + ".join(FACTORS + LINES)
    ours = gr.PoissonGLM(formula, exposure="Exposure", penalty=gr.Penalty(l1_ratio=1))
    path = ours.penalty_path(book, alphas=100)
    alphas = path.alpha.unique()
    theirs = glum.GeneralizedLinearRegressor(
        family="poisson", l1_ratio=1, alpha=list(alphas), alpha_search=True, scale_predictors=True
    )

    def their_path():
        with threadpool_limits(1, "blas"):  # glum is at its best so
            theirs.fit(book[FACTORS + LINES], book.ClaimNb / book.Exposure, book.Exposure)

    our_time = once(lambda: ours.penalty_path(book, alphas=100))
    their_time = once(their_path)
    their_deviances = [
        len(book) * mean_poisson_deviance(book.ClaimNb, rate * book.Exposure)
        for rate in theirs.predict(book[FACTORS + LINES], alpha_index=[10, 50, 99]).T
    ]
    gap = np.abs(
        path.deviance.groupby(-path.alpha).first().iloc[[10, 50, 99]] / their_deviances - 1
    )
    print_table(
        ["100-step lasso path", "glmrate", "glum", "Times faster", "Largest gap in deviance"],
        [
            [
                f"freMTPL2freq, {len(book):,} rows, {len(path) // 100} coefficients",
                f"{our_time:.2f} s",
                f"{their_time:.2f} s",
                f"{their_time / our_time:.1f}",
                f"{gap.max():.0e}, relative",
            ]
        ],
    )


def territories():
    book = portfolio("beMTPL97")
    common = "nclaims ~ coverage + fuel + sex + cr(ageph, df=5) + bm + log(power)"
    terms = {
        "No territory": "",
        "Unsmoothed postcode": " + C(postcode)",
        "spatial": " + spatial(postcode, lat=lat, lon=long)",
        "spatial, in 10 groups": " + spatial(postcode, lat=lat, lon=long, groups=10)",
    }
    folds = KFold(5, shuffle=True, random_state=0)
    postcodes = book.postcode.unique()
    splits = [
        [np.isin(book.index, book.index[test]) for _, test in folds.split(book)],
        [book.postcode.isin(postcodes[test]).to_numpy() for _, test in folds.split(postcodes)],
    ]
    rows = []
    for name, term in terms.items():
        model, scores = gr.PoissonGLM(common + term, exposure="expo", unseen="mean"), []
        for split in splits:
            expected = np.empty(len(book))
            for held_out in split:
                with warnings.catch_warnings():  # raw postcodes have levels without claims or data
                    warnings.simplefilter("ignore", gr.RatingWarning)
                    expected[held_out] = model.fit(book[~held_out]).predict(book[held_out])
            scores.append(f"{100 * mean_poisson_deviance(book.nclaims, expected):.3f}")
        rows.append([name, *scores])
    print_table(["beMTPL97, 100 × mean deviance", "Policies held out", "Postcodes held out"], rows)


if __name__ == "__main__":
    lasso_path()
    territories()
