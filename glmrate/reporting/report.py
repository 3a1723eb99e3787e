"""One HTML file that says whether a plan beats another."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from glmrate._display import amount
from glmrate._files import StrPath
from glmrate._version import __version__
from glmrate.engine.families.registry import Tweedie
from glmrate.errors import count, relayed_warnings
from glmrate.reporting.changes import dislocation_section
from glmrate.reporting.factors import factor_section
from glmrate.reporting.measures import gini_section, lift_section, method_section, warnings_section
from glmrate.reporting.page import Section, write_page
from glmrate.reporting.perils import excess_section, peril_section
from glmrate.reporting.review import Review, gather
from glmrate.reporting.verdict import verdict

# In the page's order. One that has nothing to say gives None.
SECTIONS: list[Callable[[Review], Section | None]] = [
    verdict,
    gini_section,
    excess_section,
    peril_section,
    lift_section,
    dislocation_section,
    factor_section,
    warnings_section,
    method_section,
]


def report(
    models: Any,
    X: Any,
    y: Any = None,
    *,
    path: StrPath,
    premium: Any = None,
    by: str | Sequence[str] = (),
    exposure: str | None = None,
    rates: str | Sequence[str] = (),
    family: str | Tweedie | None = None,
    bins: int = 10,
    confidence: float = 0.95,
    title: str = "Validation report",
    cap: float | None = None,
) -> Path:
    """Write a validation report: one HTML file that needs nothing else to open.

    It starts with a verdict in plain words. Then come Gini indices, each peril, lift, dislocation,
    each column's relativities and actual against expected, and the fits' warnings.

    Parameters
    ----------
    models : model, list or dict
        One model or several, best given by name. Each is a fitted glmrate model (perhaps in a
        pipeline or a search), a rating plan, another library's fitted regressor, or an array of
        expected totals.
    X : table
        The rows to judge on. No model should have been fitted on them.
    y : array-like, optional
        Each row's total. Leave it out if the formulas have a left side.
    path : str or path
        The file to write. An earlier file is replaced only if all goes well.
    premium : str or array-like, optional
        Today's premium for each row's exposure, or its column, as a base to beat.
    by : str or list of str, optional
        Further columns to show actual against expected for, such as ones that no model uses.
    exposure : str, optional
        The column of exposure, if no glmrate model names it.
    rates : str or list of str, optional
        The names of arrays and other libraries' models that give rates, and not totals.
    family : str or Tweedie, optional
        Whose deviance to show for all; by default, that of the first glmrate model.
    bins : int
        The number of bins for lift, and of bands for a numeric column.
    confidence : float
        The level of the intervals and tests.
    title : str
        The page's heading.
    cap : float, optional
        Judge the plans on each row's total capped at this amount, and show the excess apart.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import glmrate as gr
    >>> train, test = (gr.datasets.simulate_motor(20_000, random_state=seed) for seed in (1, 2))
    >>> model = gr.PoissonGLM("claims ~ band(driver_age, 4)", exposure="exposure").fit(train)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = gr.report({"New": model}, test, path=pathlib.Path(folder, "report.html"))
    ...     "New sorts risk better than one rate for all." in file.read_text("utf-8")
    True
    """
    review = gather(
        models,
        X,
        y,
        premium=premium,
        by=by,
        exposure=exposure,
        rates=rates,
        family=family,
        bins=bins,
        confidence=confidence,
        cap=cap,
    )
    write_report(review, path, title)
    return Path(path).expanduser()


def write_report(review: Review, path: StrPath, title: str) -> None:
    with relayed_warnings():  # the verdict has the caution about large losses
        sections = [section for build in SECTIONS if (section := build(review)) is not None]
    write_page(path, title, _subtitle(review), sections)


def _subtitle(review: Review) -> str:
    idle = f" (and {review.n_idle:,} without exposure or weight)" if review.n_idle else ""
    return (
        f"{count(len(review.actual), 'row')}{idle} · exposure {amount(review.exposure.sum())} · "
        f"{review.response} {amount(review.uncapped.sum())} · glmrate {__version__}"
    )
