"""The rating plan as users see it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmrate._files import StrPath
from glmrate.data.dask_table import lazy_on_dask
from glmrate.data.table import as_table
from glmrate.errors import DataError, count
from glmrate.plan.core import exhibits, pricing
from glmrate.plan.core.parts import Approximation, Contents, Edit, Origin, PlanTariff, size_columns
from glmrate.plan.core.quote import Quoter
from glmrate.plan.operations import edits, reshaping, structure
from glmrate.plan.operations.dislocation import premiums
from glmrate.plan.operations.levels import split_levels
from glmrate.plan.tariffs.tables import tariff_of, written


@dataclass(frozen=True, eq=False, repr=False, init=False)
class RatingPlan:
    """A base rate, tables and curves that price exactly as the model they came from.

    A plan comes from a model's ``to_plan()``, from a tariff by `from_tables` or ``gr.read_tariff``,
    from `from_excel` or `from_csv`, or from ``gr.load``. It never changes: `edit`, `rebalance` and
    the like return a new one.

    Examples
    --------
    >>> import pandas as pd
    >>> import glmrate as gr
    >>> book = pd.DataFrame({"zone": list("AABB"), "years": [1, 3, 0.5, 1.5], "n": [1, 1, 2, 1]})
    >>> plan = gr.PoissonGLM("n ~ zone", exposure="years").fit(book).to_plan()
    >>> round(plan.base_rate, 6)
    0.5
    >>> plan.tables["zone"].round(6)
      level  relativity  exposure
    0     A         1.0       4.0
    1     B         3.0       2.0
    >>> plan.edit("zone", set={"B": 2.5}).predict({"zone": "B", "years": 2}).round(6)
    array([2.5])
    """

    _tariff: PlanTariff
    _origin: Origin
    _edits: list[Edit] = field(default_factory=list)
    _approximations: list[Approximation] = field(default_factory=list)

    def __init__(
        self,
        _tariff: PlanTariff,
        _origin: Origin | None = None,
        _edits: Sequence[Edit] = (),
        _approximations: Sequence[Approximation] = (),
    ) -> None:
        if not isinstance(_tariff, PlanTariff):
            raise TypeError(
                "Make a plan with a model's to_plan(), RatingPlan.from_tables(base_rate, tables) "
                "or RatingPlan.from_excel(path)."
            )
        vars(self).update(
            _tariff=_tariff,
            _origin=_origin or Origin(),
            _edits=[*_edits],
            _approximations=[*_approximations],
        )

    @classmethod
    def from_tables(
        cls, base_rate: float, tables: Mapping[Any, Any], *, exposure: str | None = None
    ) -> "RatingPlan":
        """A plan that multiplies a base rate by a relativity from each table.

        Parameters
        ----------
        base_rate : float
        tables : dict
            By column, or by tuple of columns, a dict of relativities by level. A Series or a
            DataFrame will also do. Bands are ``pd.Interval`` objects, or labels such as ``< 21``,
            ``18-25``, ``[26, 71)`` and ``65+``. Where ``18-25`` meets ``26-64``, 25.5 is in the
            first. A value outside all bands is refused. The labels of ``C(column)`` are codes,
            and never bands.
        exposure : str, optional
            The policies' column of exposure. Without one, each policy is priced as one unit.

        Examples
        --------
        >>> import glmrate as gr
        >>> ages = {"18-25": 1.6, "26-64": 1.0, "65+": 1.2}
        >>> plan = gr.RatingPlan.from_tables(100, {"age": ages, "zone": {"A": 1.0, "B": 1.5}})
        >>> plan.predict({"age": [25.5, 65], "zone": ["B", "A"]})
        array([240., 120.])
        """
        if not isinstance(tables, Mapping):
            raise DataError(
                'tables takes a table for each column, as in {"zone": {"A": 1.0, "B": 1.5}}, not '
                f"a {type(tables).__name__}."
            )
        rows = [written(key, table) for key, table in tables.items()]
        return cls(tariff_of(base_rate, rows, exposure), Origin("Tariff"))

    @property
    def base_rate(self) -> float:
        """The rate before expenses where every table is neutral, summed over any perils."""
        return sum(exhibits.base_rate(peril) for peril in self._tariff.perils)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """A copy of each table by name, with columns ``level``, ``relativity`` and ``exposure``.

        Bands add ``from`` and ``to``, an interaction adds a column for each variable, and a curve
        has its polynomial's coefficients. ``attrs["scale"]`` says whether the figures are
        relativities, odds ratios or amounts.
        """
        return {name: exhibits.table_frame(*own) for name, own in self._tariff.tables().items()}

    @property
    def columns(self) -> list[str]:
        """The columns that `predict` reads: those that set the rate, then exposure."""
        return list(dict.fromkeys(self._tariff.rating_columns + size_columns(self._tariff.perils)))

    @property
    def loads(self) -> dict[str, float | None]:
        """The fixed expense, variable expense, profit and minimum premium."""
        return dict(vars(self._tariff.loads))

    @property
    def labels(self) -> dict[str, str]:
        """The plain titles that `label` has given, by column or by table."""
        return dict(self._origin.labels)

    @property
    def edits(self) -> pd.DataFrame:
        """What has been done to the plan, in order: ``action``, ``table``, ``detail``, ``note``."""
        return pd.DataFrame(map(vars, self._edits), columns=["action", "table", "detail", "note"])

    @property
    def approximations(self) -> pd.DataFrame:
        """Where tables are not exact: ``cause``, ``largest_error`` and ``mean_error``.

        Errors are shares of the exact rate, and the mean is weighted by exposure.
        """
        columns = ["cause", "largest_error", "mean_error"]
        return pd.DataFrame(map(vars, self._approximations), columns=columns)

    def relativities(self) -> pd.DataFrame:
        """The tables as one, like a model's: ``factor``, ``level``, ``relativity``, ``exposure``.

        A spline has a row at each point of a grid. A product of two curves is only in `tables`.
        """
        return exhibits.relativities(self._tariff)

    @lazy_on_dask
    def predict(self, X: Any) -> np.ndarray:
        """Each policy's price, exposure included. `X` is a table, or a dict for one policy."""
        return self._price(X, expected=True)

    @lazy_on_dask
    def predict_rate(self, X: Any) -> np.ndarray:
        """Each policy's price per unit of exposure. Needs no exposure column."""
        return self._price(X, expected=False)

    def explain(self, X: Any) -> pd.DataFrame:
        """A row for each policy, with the base rate and every factor that leads to its ``rate``.

        Where `X` has the exposure, that and ``expected`` follow. A peril that a policy does not
        cover is left blank, and so then is its total ``rate``.
        """
        return exhibits.explain(self._tariff, as_table(X))

    def edit(
        self,
        table: str | tuple[str, ...] | None = None,
        *,
        add: Mapping[Any, float] | None = None,
        merge: Sequence[Any] | None = None,
        base: Any = None,
        set: Mapping[Any, float] | None = None,
        cap: tuple[float | None, float | None] | None = None,
        round: int | None = None,
        base_rate: float | None = None,
        fixed_expense: float | None = None,
        variable_expense: float | None = None,
        profit: float | None = None,
        minimum_premium: float | None = None,
        note: str = "",
        split: Any = None,
        peril: str | None = None,
    ) -> "RatingPlan":
        """A new plan with these changes, which are added to `edits`.

        `split` is made first, and the others in the order below.

        Parameters
        ----------
        table : str, optional
            The table's name, or its column. Without it, `cap` and `round` apply to every table
            that is not a curve.
        add : dict, optional
            New levels, with their relativities.
        merge : list, optional
            Levels that are to share their exposure-weighted mean.
        base : level, optional
            The level whose relativity is to be 1. The base rate moves, and no price does.
        set : dict, optional
            Relativities by level. A band is its name or any number in it; a cell of an
            interaction is a tuple. A member of a group leaves it, and the others keep their price.
        cap : (float or None, float or None), optional
            The lowest and the highest relativity.
        round : int, optional
            The number of decimals to keep.
        base_rate : float, optional
            A new base rate, before expenses.
        fixed_expense, variable_expense, profit, minimum_premium : float, optional
            The rate becomes ``(loss rate + fixed_expense) / (1 - variable_expense - profit)``, and
            at least `minimum_premium`. Amounts are per unit of exposure.
        note : str
            The reason, for the record.
        split : level, number, list or dict, optional
            A group, whose members each get a row; members that are to leave their groups; a dict
            of new groups and their members; or the numbers to cut bands at. No price moves.
        peril : str, optional
            The one peril whose tables or base rate are to change.
        """
        requests: list[tuple[str, edits.TableEdit, Any]] = [
            ("split", split_levels, split),
            ("add", edits.add_levels, add),
            ("merge", edits.merge_levels, merge),
            ("base", edits.change_base, base),
            ("set", edits.set_values, set),
            ("cap", edits.cap_values, cap),
            ("round", edits.round_values, round),
        ]
        loads = {
            "fixed_expense": fixed_expense,
            "variable_expense": variable_expense,
            "profit": profit,
            "minimum_premium": minimum_premium,
        }
        tariff, done = edits.edit_tables(self._tariff, table, requests, peril)
        if base_rate is not None:
            tariff, record = edits.set_base_rate(tariff, base_rate, peril)
            done.append(record)
        if given := {name: edits.finite(v, name) for name, v in loads.items() if v is not None}:
            if peril is not None:
                raise ValueError("Expenses are of the whole plan, so leave peril= out.")
            tariff = replace(tariff, loads=replace(tariff.loads, **given))
            done.append(Edit("load", "", ", ".join(f"{k} {v:g}" for k, v in given.items())))
        if not done:
            raise ValueError('Say what to change, as in edit("Area", set={"B": 1.2}).')
        return self._noted(tariff, done, note)

    def add_table(
        self, column: str | tuple[str, ...], table: Any, *, peril: str | None = None, note: str = ""
    ) -> "RatingPlan":
        """A new plan whose rate, before expenses, is multiplied by one more table.

        Parameters
        ----------
        column : str or tuple of str
        table : dict, Series or DataFrame
            Relativities by level or band, as in `from_tables`.
        peril : str, optional
            The one peril that it applies to. By default it applies to all.
        note : str
            The reason, for the record.
        """
        return self._noted(*structure.add_table(self._tariff, written(column, table), peril), note)

    def drop_table(
        self,
        name: str | tuple[str, ...],
        X: Any = None,
        *,
        peril: str | None = None,
        note: str = "",
    ) -> "RatingPlan":
        """A new plan without one table.

        Parameters
        ----------
        name : str or tuple of str
            The table's name, or its columns.
        X : table, optional
            Policies whose total is to stay, by a change in the base rate. Without them, the base
            rate stays, and every policy has a relativity of 1.
        peril : str, optional
            Whose table it is, if several perils have one.
        note : str
            The reason, for the record.
        """
        book = None if X is None else as_table(X)
        return self._noted(*structure.drop_table(self._tariff, name, peril, book), note)

    def label(self, labels: Mapping[Any, str], *, note: str = "") -> "RatingPlan":
        """A new plan with plain titles, such as ``{"DrivAge": "Age of driver"}``, for exhibits.

        The keys are columns or tables. Their names in code, and all prices, stay as they are.
        """
        given = structure.checked_labels(labels, [*self.columns, *self._tariff.tables()])
        done = [Edit("label", name, text, str(note)) for name, text in given.items()]
        origin = replace(self._origin, labels=self.labels | given)
        return RatingPlan(self._tariff, origin, [*self._edits, *done], self._approximations)

    def rebalance(
        self,
        X: Any,
        *,
        to: Any = None,
        change: float | Mapping[str, float] | None = None,
        note: str = "",
    ) -> "RatingPlan":
        """A new plan whose base rate is moved so that the book's total meets a target.

        Parameters
        ----------
        X : table
            The policies.
        to : plan, model, column name, array, float or dict, optional
            The total to restore, such as that of the plan before it was edited. By default, this
            plan's own. A dict gives such a target by peril, before expenses, and no other moves.
        change : float or dict, optional
            The change from that total: 0.05 is 5% more. A dict gives it by peril.
        note : str
            The reason, for the record.
        """
        if to is None and change is None:
            raise ValueError(
                "Give the target: to= the plan before its edits, a premium column or a total; "
                "or change=0.05 for 5% more."
            )
        table, loads = as_table(X), self._tariff.loads
        if isinstance(to, Mapping) or isinstance(change, Mapping):
            return self._noted(
                *structure.rebalance_perils(self._tariff, X, table, to, change), note
            )
        losses = pricing.losses(self._tariff, table, expected=True)
        units = pricing.units(self._tariff, table)

        def total(scale: float) -> float:
            return float(loads.premium(losses * scale, units).sum())

        if to is None or isinstance(to, Real):
            target = total(1.0) if to is None else edits.finite(to, "to")
        else:
            target = float(premiums(to, X, table, "to").sum())
        target *= 1 + (0.0 if change is None else edits.finite(change, "change"))
        scale = edits.solve_scale(total, target) if losses.any() else None
        if scale is None:
            raise DataError(
                f"No base rate brings these {count(table.n_rows, 'row')} to {target:,.2f}. They "
                f"total {total(1.0):,.2f}, and {total(0.0):,.2f} with a base rate of 0."
            )
        detail = f"by {scale:.6g}, from a total of {total(1.0):,.2f} to {target:,.2f}"
        record = Edit("rebalance", "", detail, str(note))
        return self._changed(edits.scale_losses(self._tariff, scale), record)

    def band(
        self, column: str, bands: int | Sequence[float], X: Any, *, note: str = ""
    ) -> "RatingPlan":
        """A new plan with a banded table, ``band(column)``, in place of the curves of one column.

        A band takes the curves' exposure-weighted mean over `X`, on the scale of the link. The
        largest and the mean error on `X` are added to `approximations`.

        Parameters
        ----------
        column : str
            The column, or the name of one of its curves.
        bands : int or list of float
            The number of bands of equal exposure, or the edges, in the column's own units.
        X : table
            The policies to average over.
        note : str
            The reason, for the record.
        """
        if isinstance(bands, int | np.integer) and bands > 1:
            bands = int(bands)
        elif np.ndim(bands) == 1 and len(edges := np.asarray(bands, dtype=object)):
            bands = [edits.finite(edge, "A band's edge") for edge in edges]
        else:
            raise ValueError(f"bands takes 2 or more, or a list of edges, not {bands!r}.")
        table = as_table(X)
        tariff = reshaping.band(self._tariff, column, bands, table)
        tariff = reshaping.measure_exposure(tariff, table, only_unknown=True)
        banded = self._changed(tariff, Edit("band", column, f"bands: {bands}", str(note)))
        return banded._stating(f"{column} in bands", self.predict(table), table)

    def with_exposure(self, X: Any) -> "RatingPlan":
        """The same plan, with the exposure beside each table's rows taken from these policies."""
        return self._changed(reshaping.measure_exposure(self._tariff, as_table(X)))

    def to_excel(self, path: StrPath, *, example: Mapping[str, Any] | None = None) -> None:
        """Write a workbook: a summary, a calculator with live formulas, and a sheet a table.

        The calculator starts with the policy `example`, a dict by column, or with a common one.
        """
        from glmrate.plan.export.excel.workbook import write_workbook

        write_workbook(self._contents, path, example)

    @classmethod
    def from_excel(cls, path: StrPath) -> "RatingPlan":
        """Read a workbook from `to_excel`, with any values, levels and bands changed in it."""
        from glmrate.plan.export.excel.workbook import read_workbook

        return cls(*read_workbook(path))

    def to_csv(self, path: StrPath) -> None:
        """Write the workbook's sheets, bar the calculator, as CSV files in the folder `path`."""
        from glmrate.plan.export.sheets.csv_files import write_folder

        write_folder(self._contents, path)

    @classmethod
    def from_csv(cls, path: StrPath) -> "RatingPlan":
        """Read a folder from `to_csv`, with any values, levels and bands changed in it."""
        from glmrate.plan.export.sheets.csv_files import read_folder

        return cls(*read_folder(path))

    def to_sql(
        self,
        table: str | Sequence[str],
        *,
        dialect: str = "duckdb",
        rate: str = "rate",
        expected: str | None = None,
    ) -> str:
        """One ``SELECT`` of the table's columns and its rate, NULL where the plan would refuse.

        Parameters
        ----------
        table : str or tuple of str
            The table's name, exactly as it is spelt, or ``(schema, name)``.
        dialect : {"duckdb", "sqlite", "postgresql"}
        rate : str
            The name of the column for `predict_rate`.
        expected : str, optional
            The name of a further column, for `predict`.
        """
        from glmrate.plan.export.sql.select import select

        return select(self._tariff, table, dialect, rate, expected)

    def __repr__(self) -> str:
        parts = [f"base rate {self.base_rate:.6g}", count(len(self._tariff.tables()), "table")]
        parts += [count(self._n_edits, "edit")] * bool(self._n_edits)
        parts += [
            f"{a.cause}: error up to {100 * a.largest_error:.3g}%" for a in self._approximations
        ]
        return f"<RatingPlan: {', '.join(parts)}>"

    def __deepcopy__(self, memo: dict[int, Any]) -> "RatingPlan":
        return self  # it never changes, and scikit-learn's clone copies offset= for every fold

    @property
    def _n_edits(self) -> int:
        return sum(edit.action != "read" for edit in self._edits)

    def _repr_html_(self) -> str:
        from glmrate.plan.export.titles import overview

        return overview(self._contents)._repr_html_()

    @property
    def _contents(self) -> Contents:
        return Contents(self._tariff, self._origin, self._edits, self._approximations)

    @cached_property
    def _quoter(self) -> Quoter:
        return Quoter(self._tariff)

    def _price(self, X: Any, *, expected: bool) -> np.ndarray:
        if isinstance(X, dict) and not any(hasattr(v, "__len__") for v in _non_text(X)):
            price = self._quoter.price(X, expected=expected)
            if price is not None:
                return np.array([price])
        return pricing.price(self._tariff, as_table(X), expected=expected)

    def _columns_to_price(self) -> list[str]:
        return self.columns

    def _changed(self, tariff: PlanTariff, *done: Edit) -> "RatingPlan":
        return RatingPlan(tariff, self._origin, [*self._edits, *done], self._approximations)

    def _noted(self, tariff: PlanTariff, done: Sequence[Edit], note: str) -> "RatingPlan":
        return self._changed(tariff, *(replace(edit, note=str(note)) for edit in done))

    def _held(self, at: Mapping[str, Any] | None) -> "RatingPlan":
        """The plan with control variables held at given values."""
        if at is None or (isinstance(at, Mapping) and not at):
            return self
        tariff = reshaping.hold(self._tariff, at)
        detail = ", ".join(f"{column} at {value}" for column, value in at.items())
        return self._changed(tariff, Edit("hold", "", detail))

    def _stating(self, cause: str, exact: np.ndarray, X: Any) -> "RatingPlan":
        """The plan with a statement of how far its prices on `X` are from the exact ones."""
        table = as_table(X)
        gap = np.abs(self.predict(table) - exact)
        with np.errstate(divide="ignore"):
            error = np.divide(gap, np.abs(exact), out=np.zeros(len(gap)), where=gap > 0)
        mean = np.average(error, weights=pricing.total_exposure(self._tariff, table))
        stated = Approximation(cause, float(error.max()), float(mean))
        return RatingPlan(self._tariff, self._origin, self._edits, [*self._approximations, stated])


def _non_text(policy: dict[str, Any]) -> list[Any]:
    return [value for value in policy.values() if not isinstance(value, str)]
