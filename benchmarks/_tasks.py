"""Real pricing tasks, each with a response, its rating columns and held-out risks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from _french import french_book
from _timing import portfolio
from sklearn.metrics import mean_tweedie_deviance

import glmrate as gr

FRENCH = "Area VehPower VehAge DrivAge BonusMalus VehBrand VehGas Density Region"
BELGIAN = "coverage ageph sex bm power agec fuel use fleet long lat"
OHLSSON = "agarald kon zon mcklass fordald bonuskl"
WINDSCREEN = (
    "DrivAge DrivGender BonusMalus LicenceNb PayFreq VehAge VehClass VehPower VehGas VehUsage"
    " Garage Area Region Channel Marketing"
)
AUTO_CLAIM = (
    "KIDSDRIV TRAVTIME CAR_USE BLUEBOOK RETAINED NPOLICY CAR_TYPE RED_CAR REVOLKED MVR_PTS AGE"
    " HOMEKIDS GENDER MARRIED PARENT1 JOBCLASS MAX_EDUC AREA YOJ INCOME HOME_VAL"
)
FUND = "entity CoverageBC lnDeductBC NoClaimCreditBC"
AUSTRALIAN = "veh_value veh_body veh_age gender area agecat"
NORWEGIAN = "Male Young DistLimit GeoRegion"
PRICING_GAME = "Gender Type Category Occupation Age Group1 Bonus Poldur Value Adind Group2 Density"


@dataclass
class Task:
    """The rows have a total `y`, a `volume` and a `risk`, which lies on one side of any split."""

    train: pd.DataFrame
    test: pd.DataFrame
    columns: list[str]
    power: float | None  # None for the binomial

    @property
    def options(self) -> dict[str, object]:
        if self.power is None:
            return {"family": "binomial"}
        family = {1: "poisson", 2: "gamma"}.get(self.power) or gr.Tweedie(self.power)
        return {"family": family, "exposure": "volume"}

    def deviances(self, rows: pd.DataFrame, rate: np.ndarray) -> np.ndarray:
        y, p = (rows["y"] / rows["volume"]).to_numpy(), self.power
        if p is None:
            return -2 * np.log(np.where(y > 0, rate, 1 - rate))
        if p == 1:
            unit = y * np.log(np.where(y > 0, y / rate, 1)) - y + rate
        elif p == 2:
            unit = y / rate - 1 - np.log(y / rate)
        else:
            unit = y ** (2 - p) / (1 - p) / (2 - p) - y * rate ** (1 - p) / (1 - p)
            unit += rate ** (2 - p) / (2 - p)
        assert np.isclose(2 * unit.mean(), mean_tweedie_deviance(y, rate, power=p))
        return 2 * rows["volume"].to_numpy() * unit


def _task(book, columns, y, volume, power, *, split, risk=None, is_test=None) -> Task:
    """A fifth of the risks is held out. By default a risk is the rows that agree in each column."""
    columns = columns.split()
    rows = book[columns].assign(y=y, volume=volume)
    text = [name for name in columns if rows[name].dtype.kind not in "iuf"]
    rows = rows.astype(dict.fromkeys(text, "category"))
    rows["risk"] = book.groupby(risk or columns, observed=True).ngroup()
    if is_test is None:
        is_test = np.random.default_rng(split).random(rows["risk"].max() + 1)[rows["risk"]] >= 0.8
    is_live = rows["volume"] > 0
    return Task(rows[is_live & ~is_test], rows[is_live & is_test], columns, power)


def _french(response: str, split: int) -> Task:
    book = french_book()
    years = book["Exposure"].clip(upper=1)
    if response == "frequency":
        return _task(book, FRENCH, book["ClaimNb"].clip(upper=4), years, 1, split=split)
    claims = portfolio("freMTPL2sev")
    capped = claims["ClaimAmount"].clip(upper=100_000).groupby(claims["IDpol"])
    loss, number = (book["IDpol"].map(total).fillna(0) for total in (capped.sum(), capped.size()))
    volume, power = (years, 1.5) if response == "loss" else (number, 2)
    return _task(book, FRENCH, loss, volume, power, split=split)


def _belgian(y: str, volume: str, power: float, split: int) -> Task:
    book = portfolio("beMTPL97")
    return _task(book, BELGIAN, book[y], book[volume], power, split=split)


def _ohlsson(split: int) -> Task:
    book = portfolio("dataOhlsson")
    return _task(book, OHLSSON, book["antskad"], book["duration"], 1, split=split)


def _windscreen(split: int) -> Task:
    key = ["IDpol", "Year"]
    book = portfolio("fremotor1prem0304a").drop_duplicates(key)
    book = book.merge(portfolio("fremotor1freq0304a"), on=key)
    return _task(book, WINDSCREEN, book["Windscreen"], 1.0, 1, split=split, risk="IDpol")


def _auto_claim(power: float | None, split: int) -> Task:
    book = portfolio("cplm_AutoClaim")
    book = book.fillna(book[["YOJ", "INCOME", "HOME_VAL"]].median())
    y = book["CLM_AMT5"] if power else 1.0 * (book["CLM_FLAG"] == "Yes")
    return _task(book, AUTO_CLAIM, y, 1.0, power, split=split)


def _fund(split: int) -> Task:
    book = portfolio("lgpif_coverages").query("CoverageBC > 0")
    book = book.assign(entity=book.filter(like="Type").idxmax(axis=1))
    is_test = book["Year"] == 2010
    return _task(book, FUND, book["FreqBC"], 1.0, 1, split=split, risk="PolicyNum", is_test=is_test)


def _by_policy(name: str, columns: str, y: str, volume: str, power: float, split: int) -> Task:
    book = portfolio(name).reset_index(names="row")
    return _task(book, columns, book[y], book[volume], power, split=split, risk="row")


TASKS: dict[str, Callable[[int], Task]] = {
    "french-frequency": lambda split: _french("frequency", split),
    "belgian-frequency": lambda split: _belgian("nclaims", "expo", 1, split),
    "ohlsson-frequency": _ohlsson,
    "windscreen-frequency": _windscreen,
    "lgpif-frequency": _fund,
    "french-tweedie": lambda split: _french("loss", split),
    "belgian-tweedie": lambda split: _belgian("amount", "expo", 1.5, split),
    "autoclaim-tweedie": lambda split: _auto_claim(1.5, split),
    "french-severity": lambda split: _french("severity", split),
    "belgian-severity": lambda split: _belgian("amount", "nclaims", 2, split),
    "autoclaim-binomial": lambda split: _auto_claim(None, split),
}
# Books that had no part in setting AutoGLM's constants.
TASKS |= {
    name: partial(_by_policy, *how)
    for name, how in {
        "australian-frequency": ("dataCar", AUSTRALIAN, "numclaims", "exposure", 1),
        "australian-tweedie": ("dataCar", AUSTRALIAN, "claimcst0", "exposure", 1.5),
        "norwegian-frequency": ("norauto", NORWEGIAN, "NbClaim", "Expo", 1),
        "game-frequency": ("pg15training", PRICING_GAME, "Numtppd", "Exppdays", 1),
        "game-injury-frequency": ("pg15training", PRICING_GAME, "Numtpbi", "Exppdays", 1),
        "game-tweedie": ("pg15training", PRICING_GAME, "Indtppd", "Exppdays", 1.5),
    }.items()
}
