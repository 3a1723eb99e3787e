"""Experience mods that trust a risk's small claims more than its large ones (Brooks, 1999)."""

import re
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import refuse_rows
from glmrate.data.arguments import (
    beside,
    column,
    frame,
    number,
    number_column,
    number_list,
    numbers,
    places_among,
    refuse,
)
from glmrate.data.table import as_table
from glmrate.errors import DataError, count, first_few, warn
from glmrate.ratemaking.experience.credibilities import (
    CredibilityCurves,
    FlatCredibilities,
    RatingValues,
)

_AMOUNTS = {"expected", "expected_primary", "d_ratio", "payroll", "expected_loss_rate"}
_AMOUNTS |= {"actual_primary", "actual_excess"}
_PART_OF_A_RISK = re.compile("class|year|period|state", re.IGNORECASE)

_Credibilities = RatingValues | FlatCredibilities | CredibilityCurves


class SplitPlan:
    """An experience rating plan: mod = 1 + Zp (Ap − Ep) / E + Ze (Ae − Ee) / E.

    A is actual and E expected loss, in a primary and an excess part. Zp = E / (E + ballast), and
    Ze = weight × Zp. The ``from_`` methods let them vary with size in other ways.

    Parameters
    ----------
    ballast, weight : float
    split : float
        A claim up to this size is all primary.
    max_primary : float, optional
        Above the split s, a claim L has the primary part M L / (L + M − s), which rises to this
        M. By default it stays at the split.
    cap, accident_cap : float, optional
        The most that counts of one claim, and of one accident's claims together. An accident's
        cap comes off its excess part first.

    Examples
    --------
    >>> import glmrate as gr
    >>> plan = gr.ratemaking.SplitPlan(ballast=10_000, weight=0.2, split=5000)
    >>> expected = {"risk": ["A", "B"], "expected": [40_000, 40_000], "d_ratio": [0.3, 0.3]}
    >>> claims = {"risk": ["A", "A"], "loss": [2000, 90_000]}
    >>> plan.mods(claims, expected)["mod"].round(6).tolist()
    [1.128, 0.648]
    """

    _credibilities: _Credibilities

    def __init__(
        self,
        ballast: float,
        weight: float,
        *,
        split: float,
        max_primary: float | None = None,
        cap: float | None = None,
        accident_cap: float | None = None,
    ) -> None:
        ballast = number(ballast, "ballast", at_least=0)
        weight = number(weight, "weight", at_least=0, at_most=1)
        self._credibilities = RatingValues(*np.array([[0], [np.inf], [ballast], [weight]]))
        self._split = number(split, "split", above=0)
        most = self._split if max_primary is None else max_primary
        self._max_primary = number(most, "max_primary", at_least=self._split)
        self._cap, self._accident_cap = (
            np.inf if value is None else number(value, name, at_least=self._split, infinite=True)
            for name, value in (("cap", cap), ("accident_cap", accident_cap))
        )

    @staticmethod
    def from_credibilities(primary: float, excess: float, **options: Any) -> "SplitPlan":
        """A plan with the same Zp and Ze for every size. `options` are the split and the caps.

        Examples
        --------
        >>> import glmrate as gr
        >>> plan = gr.ratemaking.SplitPlan.from_credibilities(0.8, 0.16, split=5000)
        >>> plan.credibilities(40_000)[["ballast", "weight"]].round(6)
           ballast  weight
        0  10000.0     0.2
        """
        primary = number(primary, "primary", above=0, at_most=1)
        excess = number(excess, "excess", at_least=0, at_most=primary)
        return _plan(FlatCredibilities(primary, excess), options)

    @staticmethod
    def from_table(table: Any, **options: Any) -> "SplitPlan":
        """A plan whose ballast and weight are looked up. `options` are the split and the caps.

        Parameters
        ----------
        table : table
            ``ballast`` and ``weight`` for expected losses from ``lower`` to ``upper``, which may
            be blank in the last row. A risk that no row covers is refused.

        Examples
        --------
        >>> import glmrate as gr
        >>> table = gr.datasets.load_table("brooks_split_plan/expected_table")
        >>> plan = gr.ratemaking.SplitPlan.from_table(table, split=2000)
        >>> plan.credibilities(222_000)[["ballast", "weight"]].round(6)
           ballast  weight
        0  27942.0    0.25
        """
        rows = frame(table, "table")
        lower = number_list(_column(rows, "lower", "table"), "lower", at_least=0)
        upper = numbers(_column(rows, "upper", "table").fillna(np.inf), "upper", infinite=True)
        ballast = numbers(_column(rows, "ballast", "table"), "ballast", at_least=0)
        weight = numbers(_column(rows, "weight", "table"), "weight", at_least=0, at_most=1)
        refuse(upper <= lower, upper, "upper must be above lower")
        values = RatingValues(*np.array([lower, upper, ballast, weight])[:, np.argsort(lower)])
        if (overlap := values.lower[1:] < values.upper[:-1]).any():
            raise DataError(
                f"The table's rows overlap from {first_few(values.lower[1:][overlap])}."
            )
        return _plan(values, options)

    @staticmethod
    def from_curves(primary: Any, excess: Any, **options: Any) -> "SplitPlan":
        """A plan with Z = 1 / (1 + exp((location − ln E) / scale)) − shift.

        Parameters
        ----------
        primary, excess : tuple
            The location and scale of each; the excess may also have a shift.
        **options
            The split and the caps.

        Examples
        --------
        >>> import glmrate as gr
        >>> plan = gr.ratemaking.SplitPlan.from_curves(
        ...     (10.322805, 0.958447), (14.1151, 1.92436, 0.0569084), split=2000
        ... )
        >>> plan.credibilities(73_038)[["zp", "ze"]].round(4)
               zp      ze
        0  0.7138  0.1232
        """
        curves = []
        for name, given, most in (("primary", primary, 0.0), ("excess", excess, 0.99)):
            values = number_list(given, name)
            if len(values) not in (2, 3):
                raise DataError(f"{name} takes (location, scale), or (location, scale, shift).")
            location, scale, shift = np.r_[values, 0][:3]
            location = number(location, f"The {name} location, a logarithm,", below=100)
            scale = number(scale, f"The {name} scale", above=0)
            shift = number(shift, f"The {name} shift", at_least=0, at_most=most)
            curves.append((location, scale, shift))
        return _plan(CredibilityCurves(*curves), options)

    @staticmethod
    def from_points(
        expected: Any, primary: Any, excess: Any, *, shift: bool = True, **options: Any
    ) -> "SplitPlan":
        """A plan with the curves of `from_curves` that lie nearest to some credibilities.

        Parameters
        ----------
        expected, primary, excess : array-like
            Zp and Ze at three or more sizes.
        shift : bool, default True
            False keeps Ze above 0 for the smallest risks.
        **options
            The split and the caps.

        Examples
        --------
        >>> import glmrate as gr
        >>> groups = gr.datasets.load_table("brooks_split_plan/expected_smoothing")
        >>> plan = gr.ratemaking.SplitPlan.from_points(
        ...     groups["expected_loss"], groups["zp"], groups["ze"], split=2000
        ... )
        >>> plan.credibilities(73_038)[["zp", "ze"]].round(4)
               zp      ze
        0  0.8857  0.1065
        """
        sizes = number_list(expected, "expected", above=0)
        zp = beside(primary, "primary", expected, "expected", at_least=0, at_most=1)
        ze = beside(excess, "excess", expected, "expected", at_least=0, at_most=1)
        if len(set(sizes)) < 3:
            raise DataError("The curves need credibilities at 3 or more different sizes.")
        return _plan(CredibilityCurves.through(sizes, zp, ze, shift), options)

    def credibilities(self, expected: Any) -> pd.DataFrame:
        """Both forms at each size: ``expected``, ``zp`` and ``ze``, ``ballast`` and ``weight``.

        Examples
        --------
        >>> import glmrate as gr
        >>> gr.ratemaking.SplitPlan(10_000, 0.25, split=5000).credibilities(40_000).round(6)
           expected   zp   ze  ballast  weight
        0   40000.0  0.8  0.2  10000.0    0.25
        """
        sizes = number_list(expected, "expected", above=0)
        return pd.DataFrame({"expected": sizes, **self._both_forms(sizes)})

    def table(self, step: float = 0.01) -> pd.DataFrame:
        """The ``weight`` and ``ballast`` for expected losses from ``lower`` to ``upper``.

        From curves, a row spans the sizes whose weight rounds to one multiple of `step`, and has
        the ballast of its midpoint. `from_table` makes the plan that uses those rows.

        Examples
        --------
        >>> import glmrate as gr
        >>> plan = gr.ratemaking.SplitPlan.from_curves(
        ...     (10.322805, 0.958447), (14.1151, 1.92436, 0.0569084), split=2000
        ... )
        >>> round(plan.table().set_index("weight").loc[0.25, "ballast"])
        27942
        """
        return self._credibilities.table(number(step, "step", at_least=0.001, at_most=0.5))

    def mods(
        self,
        claims: Any,
        expected: Any,
        *,
        risk: str | None = "risk",
        loss: str = "loss",
        accident: str | None = None,
    ) -> pd.DataFrame:
        """Each risk's mod, with its workings.

        Parameters
        ----------
        claims : table or None
            A row for each claim. None if `expected` has the totals ``actual_primary`` and
            ``actual_excess``, already capped.
        expected : table
            ``expected`` losses, or ``payroll`` and an ``expected_loss_rate`` per 100; and
            ``expected_primary``, or its share ``d_ratio``. A risk's rows, such as its classes and
            years, are added up. They must be on the claims' basis: as capped, and as mature.
        risk, loss : str
            Columns of risks, in both tables, and of claims' sizes. A table may have its risks in
            its index. All is one risk if `risk` is None, or if neither table has the default.
        accident : str, optional
            The column that tells a risk's accidents apart, which ``accident_cap`` needs.

        Returns
        -------
        DataFrame
            By risk, in the order of `expected`: ``expected``, ``expected_primary``,
            ``actual_primary``, ``actual_excess``, ``zp``, ``ze``, ``ballast``, ``weight``,
            ``mod`` and ``claim_free_mod``.

        Examples
        --------
        >>> import glmrate as gr
        >>> plan = gr.ratemaking.SplitPlan(27_942, 0.25, split=2000, max_primary=9000, cap=175_000)
        >>> claims = gr.datasets.load_table("brooks_split_plan/toy_claims")
        >>> payroll = gr.datasets.load_table("brooks_split_plan/toy_payroll")
        >>> plan.mods(claims, payroll)[["mod", "claim_free_mod"]].round(4)
              mod  claim_free_mod
        0  0.9079          0.5515
        """
        rows = _with_risks(frame(expected, "expected"), risk)
        claims = None if claims is None else _with_risks(frame(claims, "claims"), risk)
        if not len(rows):
            raise DataError("expected has no rows, so there is no risk to rate.")
        is_one, risk = risk is None or _is_one_risk(rows, claims, risk), risk or "risk"
        of_row, risks = (
            (np.zeros(len(rows), int), pd.RangeIndex(1)) if is_one else _risks(rows, risk)
        )

        def by_risk(amounts: np.ndarray, at: np.ndarray | None = of_row) -> np.ndarray:
            return amounts if at is None else np.bincount(at, amounts, len(risks)).astype(float)

        total, primary = map(by_risk, expected_losses(rows))
        if (idle := total <= 0).any():
            raise DataError(f"A mod needs expected losses, but {first_few(risks[idle])} has none.")
        if claims is None:
            actual = [by_risk(amounts_in(rows, f"actual_{part}")) for part in ("primary", "excess")]
        else:
            of_claim = np.zeros(len(claims), int) if is_one else _match(claims, risk, risks)
            of_claim, *parts = self._divide(claims, of_claim, loss, accident)
            actual = [by_risk(part, of_claim) for part in parts]
        forms = self._both_forms(total)
        claim_free = 1 - (forms["zp"] * primary + forms["ze"] * (total - primary)) / total
        mod = claim_free + (forms["zp"] * actual[0] + forms["ze"] * actual[1]) / total
        workings = {"expected": total, "expected_primary": primary}
        workings |= {"actual_primary": actual[0], "actual_excess": actual[1], **forms}
        return pd.DataFrame(
            workings | {"mod": mod, "claim_free_mod": claim_free}, risks, copy=False
        )

    def __repr__(self) -> str:
        limits = {"split": self._split, "max_primary": self._max_primary, "cap": self._cap}
        shown = ", ".join(f"{name}={value:g}" for name, value in limits.items() if value < np.inf)
        return f"{type(self).__name__}({shown})"

    def _both_forms(self, expected: np.ndarray) -> dict[str, np.ndarray]:
        zp, ze = self._credibilities.at(expected)
        return {"zp": zp, "ze": ze, "ballast": expected * (1 / zp - 1), "weight": ze / zp}

    def _divide(
        self, claims: pd.DataFrame, of_claim: np.ndarray, loss: str, accident: str | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The risk, the primary part and the excess part of each claim, or of each accident."""
        sizes = number_column(claims, loss, "loss", at_least=0)
        capped, most = np.minimum(sizes, self._cap, out=sizes), self._max_primary
        above = np.maximum(capped, self._split)
        primary = np.minimum(capped, most * above / (above + (most - self._split)))
        if self._accident_cap < np.inf and len(claims):
            if accident is None:
                raise DataError("The plan has an accident_cap. Name the accidents in accident=.")
            codes, seen = pd.factorize(column(claims, accident, "accident"))
            refuse_rows(codes < 0, f"Column {accident!r} is missing")
            codes, pairs = pd.factorize(of_claim.astype(np.int64) * len(seen) + codes)
            of_claim = pairs // len(seen)
            capped = np.minimum(np.bincount(codes, capped), self._accident_cap)
            primary = np.minimum(np.bincount(codes, primary), capped)
        return of_claim, primary, capped - primary


def _plan(credibilities: _Credibilities, options: dict[str, Any]) -> SplitPlan:
    plan = SplitPlan(0, 0, **options)
    plan._credibilities = credibilities
    return plan


def _column(table: pd.DataFrame, name: str, owner: str) -> pd.Series:
    if name not in table:
        raise DataError(f"{owner} needs a column {name!r}. It has {first_few(table.columns, 10)}.")
    return column(table, name, name)


def amounts_in(rows: pd.DataFrame, name: str, owner: str = "expected", **bounds: Any) -> np.ndarray:
    return numbers(_column(rows, name, owner), f"Column {name!r}", at_least=0, **bounds)


def expected_losses(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """In all, and primary."""
    if "expected" not in rows and "payroll" in rows:
        total = amounts_in(rows, "payroll") / 100 * amounts_in(rows, "expected_loss_rate")
    else:
        total = amounts_in(rows, "expected")
    if "expected_primary" not in rows and "d_ratio" in rows:
        return total, total * amounts_in(rows, "d_ratio", at_most=1)
    primary = amounts_in(rows, "expected_primary")
    refuse(primary > total * (1 + 1e-12), primary, "expected_primary must be at most expected")
    return total, primary


def _with_risks(table: pd.DataFrame, risk: str | None) -> pd.DataFrame:
    is_index = risk is not None and risk in table.index.names and risk not in table
    return table.reset_index() if is_index else table


def _is_one_risk(rows: pd.DataFrame, claims: pd.DataFrame | None, risk: str) -> bool:
    """Whether there is no column of risks. It warns unless the rows are classes or years."""
    tables = [rows] if claims is None else [rows, claims]
    if risk != "risk" or any(as_table(table).find(risk) for table in tables):
        return False
    labels = rows.reset_index() if any(rows.index.names) else rows
    varied = [str(n) for n, own in labels.items() if n not in _AMOUNTS and own.nunique() > 1]
    others = [name for name in varied if not _PART_OF_A_RISK.search(name)]
    if len(rows) > 1 and (others or not varied):
        cure = f"If {first_few(others)} tells risks apart, name it in risk=."
        warn(
            f"There is no column 'risk', so all {len(rows):,} rows of expected are rated as one "
            f"risk. {cure if others else 'Add that column.'} If they are one, pass risk=None."
        )
    return True


def _risks(rows: pd.DataFrame, risk: str) -> tuple[np.ndarray | None, pd.Index]:
    """Each row's risk, or None where every row is a risk of its own; and the risks."""
    labels = pd.Index(column(rows, risk, "risk"), name=risk)
    refuse_rows(labels.isna(), f"Column {risk!r} of expected is missing")
    if labels.is_unique:
        return None, labels
    codes, risks = labels.factorize()
    return codes, risks.rename(risk)


def _match(claims: pd.DataFrame, risk: str, risks: pd.Index) -> np.ndarray:
    labels = column(claims, risk, "risk")
    places = risks.get_indexer(pd.Index(labels))
    if (unknown := places < 0).any():  # one table may hold 7 where the other has "007"
        places[unknown] = places_among(labels[unknown], risks.to_series())
    if (unknown := places < 0).any():
        raise DataError(
            f"expected lacks the risk of {count(int(unknown.sum()), 'claim')}: "
            f"{first_few(labels[unknown].unique())}. Its risks are {first_few(risks, 3)}. "
            "Add those risks, or leave their claims out."
        )
    return places
