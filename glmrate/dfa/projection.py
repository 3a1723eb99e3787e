"""The years of a projection: rates, exposure, losses, payments and accounts, in that order."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from glmrate._checks import whole_number
from glmrate.dfa.book import Book
from glmrate.dfa.catastrophes import Catastrophes
from glmrate.dfa.charges import PolicyholderDividends, ResidualMarket
from glmrate.dfa.company import Company, close_accounts
from glmrate.dfa.cycle import Cycle
from glmrate.dfa.economy import Economy
from glmrate.dfa.inputs import first_years
from glmrate.dfa.statements import Projection
from glmrate.dfa.strategy import Strategy
from glmrate.errors import DataError, check_choice, first_few

Items = dict[str, np.ndarray]  # each of trials by years


def project(
    book: Book,
    *,
    company: Company,
    economy: Economy,
    strategy: Strategy,
    cycle: Cycle | None = None,
    catastrophes: Catastrophes | None = None,
    policyholder_dividends: PolicyholderDividends | None = None,
    residual_market: ResidualMarket | None = None,
    years: int = 5,
    n_trials: int = 10_000,
    losses: str = "random",
    random_state: Any = None,
) -> Projection:
    """Project a company's yearly statements over many trials.

    Policies start on 1 January. Claim counts are Poisson and sizes are gamma, and the book's
    frequency and severity are taken as known.

    Parameters
    ----------
    book, company, economy, strategy
    cycle : Cycle, optional
        A strategy that follows the market needs one.
    catastrophes : Catastrophes, optional
    policyholder_dividends : PolicyholderDividends, optional
    residual_market : ResidualMarket, optional
        Each needs a cycle. It adds an item of its own name, which ``expenses`` includes.
    years : int, default 5
    n_trials : int, default 10_000
    losses : {"random", "mean"}, default "random"
        ``"mean"`` puts each year's losses at their expected value.
    random_state : int or numpy.random.Generator, optional
        One seed gives two strategies the same economy, phases and catastrophes, and losses at the
        same quantile, even if their books differ in size.

    Returns
    -------
    Projection

    Examples
    --------
    >>> import glmrate as gr
    >>> projection = gr.dfa.project(
    ...     gr.dfa.Book(gr.datasets.load_table("walling_dfa/toy_book")),
    ...     company=gr.dfa.Company(
    ...         assets=1e6, unpaid=[], pattern=[1], pattern_inflation=0, variable_expense=0.25,
    ...         tax_rate=0,
    ...     ),
    ...     economy=gr.dfa.Economy.from_paths(
    ...         short_rate=0, prices=0, claim_inflation=0, last_claim_inflation=0
    ...     ),
    ...     strategy=gr.dfa.Strategy(inflation=1), years=2, n_trials=1, losses="mean",
    ... )
    >>> projection["surplus"].round().to_numpy()
    array([[1484000., 1968000.]])
    """
    check_choice("losses", losses, ["random", "mean"])
    shape = whole_number("n_trials", n_trials), whole_number("years", years)
    charges = policyholder_dividends, residual_market
    _check(book, company, economy, strategy, cycle, catastrophes, *charges)
    # A stream for each source of chance, so that changing one leaves the others' draws alone.
    streams = np.random.default_rng(np.random.default_rng(random_state).integers(2**63)).spawn(4)
    items = economy._draw(streams[0], *shape)
    phases, market, climate = None, np.zeros(shape), np.ones(shape)
    if cycle is not None:
        places = cycle._draw(streams[1], *shape)
        slope, intercept, climate = cycle.phases.to_numpy().T[:, places]
        market = slope * strategy.growth + intercept
        phases = pd.Categorical.from_codes(places.ravel(), cycle.phases.index.rename(None))

    exposure = _exposure(book.segments, strategy, years)
    cost = np.cumprod(1 + items["claim_inflation"], axis=1)
    rng = streams[2] if losses == "random" else None
    incurred = cost * _losses(book.segments, exposure, climate, rng)
    at_first_rates = exposure.to_numpy() @ book.segments["rate"].to_numpy()
    history = book.loss_ratio, economy.parameters["claim_inflation"]
    items |= _rate_changes(strategy, market, items, incurred / at_first_rates, *history)
    items["exposure"] = np.broadcast_to(exposure.sum(axis=1).to_numpy(), shape)
    items["premium"] = at_first_rates * np.cumprod(1 + items["rate_change"], axis=1)
    items["losses"], items["net_catastrophe"] = incurred, np.zeros(shape)
    items["reinsurance_cost"] = np.zeros(shape)
    if catastrophes is not None:
        items["net_catastrophe"] = catastrophes._draw(streams[3], *shape)
        items["reinsurance_cost"] = catastrophes.reinsurance_rate * items["premium"]
    if policyholder_dividends is not None:
        shares = policyholder_dividends._shares(phases, items["premium"], incurred)
        items["policyholder_dividends"] = shares * items["premium"]
    if residual_market is not None:
        items["residual_market"] = residual_market._shares(phases, n_trials) * items["premium"]
    return Projection(items | _accounts(company, items), phases, exposure, company.surplus)


def _check(book: Book, company: Any, economy: Any, strategy: Any, cycle: Any, *others: Any) -> None:
    kinds: list[type] = [Book, Company, Economy, Strategy, Cycle, Catastrophes]
    kinds += [PolicyholderDividends, ResidualMarket]
    for kind, given in zip(kinds, [book, company, economy, strategy, cycle, *others], strict=True):
        if not isinstance(given, kind) and (given is not None or kind in kinds[:4]):
            argument = re.sub("(?<=.)(?=[A-Z])", "_", name := kind.__name__).lower()
            raise DataError(f"{argument} must be a gr.dfa.{name}, not a {type(given).__name__}.")
    if np.isnan(book.loss_ratio):
        raise DataError("The book has no rates. Give Book.from_model a premium= or a loss_ratio=.")
    if strategy.market and cycle is None:
        raise DataError("The strategy follows the market, so the projection needs a cycle=.")
    if any(others[1:]) and cycle is None:
        raise DataError("Policyholder dividends and residual market charges need a cycle=.")


def _exposure(segments: pd.DataFrame, strategy: Strategy, years: int) -> pd.DataFrame:
    """By year and segment."""
    shares, growth = segments["exposure"] / segments["exposure"].sum(), 1 + strategy.growth
    if strategy.retention is not None:
        if set(segments.index) != {"new", "renewal"}:
            raise DataError(
                "A retention needs the segments 'new' and 'renewal', but the book has "
                f"{first_few(segments.index)}."
            )
        growth = max(growth, strategy.retention)
        renewed = strategy.retention / growth
        shares = pd.Series({"new": 1 - renewed, "renewal": renewed})[segments.index]
    year = pd.RangeIndex(1, years + 1, name="year")
    total = segments["exposure"].sum() * growth ** year.to_numpy()
    return pd.DataFrame(np.outer(total, shares), year, segments.index)


def _losses(
    segments: pd.DataFrame,
    exposure: pd.DataFrame,
    climate: np.ndarray,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """At the first year's costs. Quantiles of uniform draws keep two strategies' luck alike."""
    from scipy.stats import poisson

    total = np.zeros(climate.shape)
    for place, segment in enumerate(segments.itertuples()):
        claims = exposure.iloc[:, place].to_numpy() * segment.frequency * climate
        if rng is not None:
            draws = np.maximum(rng.random((*climate.shape, 2)), 1e-300)
            claims = poisson.ppf(draws[..., 0], claims)
            if np.isnan(claims).any():
                raise DataError(f"Segment {segment.Index!r} has too many claims to draw.")
            if squared := segment.severity_cv**2:  # the sum of gamma claims is one gamma
                some = claims > 0
                claims[some] = squared * gammaincinv(claims[some] / squared, draws[some, 1])
        total += claims * segment.severity
    return total


def _rate_changes(
    strategy: Strategy,
    market: np.ndarray,
    items: Items,
    loss_ratios: np.ndarray,
    first_ratio: float,
    first_inflation: float,
) -> Items:
    """`loss_ratios` are at the first rates. A year's change knows only the years before it."""
    n_trials, years = market.shape
    inflation = np.column_stack([np.full((n_trials, 3), first_inflation), items["claim_inflation"]])
    ratios = np.column_stack([np.full(n_trials, first_ratio), loss_ratios])
    wanted, change = np.empty((2, n_trials, years))
    if strategy.changes is not None:
        wanted[:] = first_years(np.array(strategy.changes), "changes", n_trials, years)
    cap, level = np.inf if strategy.cap is None else strategy.cap, np.ones(n_trials)
    last = np.full(n_trials, strategy.last_change)
    for year in range(years):
        if strategy.changes is None:
            trend = 1 + inflation[:, year : year + 3].mean(axis=1)
            wanted[:, year] = strategy.wanted(
                inflation=inflation[:, year + 2],
                market=market[:, year],
                loss_ratio=ratios[:, year] * trend / (level * (1 + strategy.lag * last)),
            )
        capped = np.clip(wanted[:, year], -cap, cap)
        change[:, year] = (1 - strategy.lag) * capped + strategy.lag * last
        last, level = capped, level * (1 + change[:, year])
        if level.min() <= 0:
            raise DataError("A year with no claims takes the rates to 0. Give the strategy a cap=.")
    return {"wanted_change": wanted, "rate_change": change}


def _accounts(company: Company, items: Items) -> Items:
    premium, events = items["premium"], items["net_catastrophe"]
    fixed = company.fixed_expense * np.cumprod(1 + items["prices"], axis=1)
    charges = sum(items.get(name, 0) for name in ("policyholder_dividends", "residual_market"))
    found = {"expenses": company.variable_expense * premium + fixed + charges}
    found |= company._pay(items["losses"], items["claim_inflation"])
    found["paid"] += events
    kept = premium - items["reinsurance_cost"] - found["expenses"]
    found["cash_flow"] = kept - found["paid"]
    required = None
    if company.surplus_to_reserves is not None:
        required = company.surplus_to_reserves * found["reserves"]
    elif company.surplus_to_premium is not None:
        required = company.surplus_to_premium * premium

    def tax_on(income: np.ndarray, year: int = 0) -> np.ndarray:
        return company.tax_rate * np.maximum(income, 0)

    underwriting = kept - items["losses"] - events - found["reserve_development"]
    flows = items["short_rate"], found["cash_flow"], underwriting, found["reserves"]
    found |= close_accounts(company.assets, *flows, tax_on, required)
    opening = np.column_stack([np.full(len(premium), company.surplus), found["surplus"][:, :-1]])
    gain = found["income"] - items["short_rate"] * opening
    return found | {"gain": gain - tax_on(gain)}
