"""A pandas, polars or pyarrow table, or an array, behind one read-only interface."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from glmrate._checks import compare_indexes, rows_at
from glmrate._distributed import Distributed
from glmrate.data.columns import Column, Labels, from_arrow, from_numpy, from_pandas, from_series
from glmrate.data.spellings import find_name
from glmrate.data.values import as_written
from glmrate.errors import DataError, count, first_few, suggestion, warn

_PLAIN = frozenset({str, int, float, bool})


class Table:
    """Columns by name, each converted when it is first used."""

    index_warning: str | None = None  # given once, for values whose labels are not these rows'

    def __init__(
        self,
        names: Sequence[str],
        n_rows: int,
        fetch: Callable[[int], Column],
        *,
        is_array: bool = False,
        index: pd.Index | None = None,
        positions: np.ndarray | None = None,
        known: Sequence[str] = (),
    ) -> None:
        self.names = list(names)
        self.n_rows = n_rows
        self.is_array = is_array
        self.index = index
        self._fetch = fetch
        self._positions = positions  # where these rows stand in the user's table
        self._known = known  # the columns that a model was fitted on
        self._stored: dict[str, Column] = {}
        self._columns: dict[str, Column] = {}

    def column(self, name: str) -> Column:
        """The column, with any narrow floats as the numbers that were written."""
        if name not in self._columns:
            column = self.stored(name)
            is_narrow = isinstance(column, np.ndarray) and column.dtype.char in "ef"
            self._columns[name] = as_written(column) if is_narrow else column  # type: ignore[arg-type]
        return self._columns[name]

    def stored(self, name: str) -> Column:
        """The column in its own type, for levels and bands, which need not convert every row."""
        if name not in self._stored:
            self.require(name)
            self._stored[name] = self._fetch(self.place(name))
        return self._stored[name]

    def place(self, name: str) -> int:
        own = self.find(name) or name
        if self.names.count(own) > 1:
            raise DataError(f"The table has more than one column {own!r}. Rename one.")
        return self.names.index(own)

    def check_index(self, name: str, index: pd.Index | None, own_name: str = "X") -> None:
        """For values that are given beside the table."""
        text = compare_indexes(name, index, own_name, self.index, "reordered")
        if text and not self.index_warning:
            self.index_warning = text
            warn(text)

    def find(self, name: str) -> str | None:
        """The column's own name, which may be in another letter case if only one can be meant."""
        own = find_name(name, self.names)
        # Where fit saw both `x` and `X`, neither stands in for the other.
        return None if own != name and name in self._known and own in self._known else own

    def require(self, name: str, role: str = "") -> None:
        if self.find(name) is None:
            hint = suggestion(name, self.names) or f" It has {first_few(self.names, 12)}."
            raise DataError(f"The table has no column {name!r}{role}.{hint}")

    def take(self, rows: np.ndarray) -> "Table":
        """The rows at these positions. Errors still give their places in the whole table."""
        return Table(
            self.names,
            len(rows),
            lambda place: self.stored(self.names[place]).take(rows),
            is_array=self.is_array,
            positions=rows if self._positions is None else self._positions[rows],
            known=self._known,
        )

    def holding(self, at: Mapping[str, Any], known: Sequence[str]) -> "Table":
        """The same rows, with some of the `known` columns at one value each. They may be new."""
        if not isinstance(at, Mapping) or any(np.ndim(value) for value in at.values()):
            raise DataError(f'at= takes one value a column, as in {{"Year": 2025}}, not {at!r}.')
        for name in at:
            if name not in known:
                hint = suggestion(str(name), known)
                raise DataError(f"at= names {name!r}, which the model does not use.{hint}")
        point, first = as_table(dict(at)), np.zeros(self.n_rows, np.intp)
        held = {self.find(name): name for name in at}
        names = [held.get(name, name) for name in self.names]
        names += [name for name in at if name not in names]
        return Table(
            names,
            self.n_rows,
            lambda i: (
                point.column(names[i]).take(first) if names[i] in at else self.column(names[i])
            ),
            known=self._known,
            is_array=self.is_array,
            index=self.index,
            positions=self._positions,
        )

    def where(self, mask: np.ndarray) -> str:
        return rows_at(mask, self._positions)


def as_table(X: Any, array_names: Sequence[str] | None = None, owner: str = "the model") -> Table:
    """Wrap `X`. An array's columns are `array_names`, or else x0, x1, and so on."""
    if isinstance(X, Table):
        return X
    if is_dask(X):
        refuse_dask("this")
    if (
        type(X) is dict
        and X
        and all(type(value) in _PLAIN for value in X.values())
        and all(isinstance(name, str) for name in X)
    ):
        names, values = list(X), list(X.values())  # one quote, which a DataFrame would slow down
        return Table(names, 1, lambda i: _one_value(values[i], names[i]), known=array_names or ())
    has_labels = True
    if isinstance(X, pd.Series) and len(X) and all(isinstance(label, str) for label in X.index):
        X, has_labels = _frame_of_row(X), False
    elif isinstance(X, list | tuple) and len(X) and all(map(_is_record, X)):
        X, has_labels = pd.DataFrame([_fields(record) for record in X], dtype=object), False
    elif isinstance(X, np.ndarray) and X.dtype.names and X.ndim == 1:
        X, has_labels = pd.DataFrame(X), False
    elif isinstance(X, Mapping) and not sparse.issparse(X):
        has_labels = any(isinstance(column, pd.Series) for column in X.values())
        X = frame_of(X)
    if isinstance(X, pd.DataFrame):
        labels = X.columns.tolist()
        if labels and labels == list(range(len(labels))):
            names = _positional_names(len(labels), array_names, owner)
        else:
            names = [str(label) for label in labels]
        return Table(
            names,
            len(X),
            lambda i: from_pandas(X[labels[i]], names[i]),
            index=X.index if has_labels else None,
            known=array_names or (),
        )
    if isinstance(X, str) or hasattr(X, "__fspath__"):
        raise DataError("X must be a table, not a file's name. Read it with gr.read_table(path).")
    if isinstance(X, pa.RecordBatchReader):
        raise DataError("X is a stream that can be read only once. Pass X.read_all(), or a batch.")
    if isinstance(X, pa.RecordBatch | pa.Table):
        names = X.schema.names
        return Table(
            names, len(X), lambda i: from_arrow(X.column(i), names[i]), known=array_names or ()
        )
    if sparse.issparse(X) and X.ndim == 2:
        return _sparse_table(sparse.csc_array(X), array_names, owner)
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise DataError("X is a lazy table. Bring it into memory first, with collect or compute.")
    if isinstance(frame, nw.DataFrame):
        names = frame.columns
        return Table(
            names,
            len(frame),
            lambda i: from_series(frame[:, i], names[i]),
            known=array_names or (),
        )
    array = _as_matrix(X)
    names = _positional_names(array.shape[1], array_names, owner)
    return Table(names, len(array), lambda i: from_numpy(array[:, i], names[i]), is_array=True)


def is_dask(values: Any) -> bool:
    return hasattr(type(values), "__dask_graph__") or isinstance(values, Distributed)


def refuse_dask(subject: str) -> NoReturn:
    raise DataError(
        f"X is a Dask table, and {subject} needs every row on one machine. Bring the table, or a "
        "sample of it, into memory with compute(). A Dask DataFrame can be given to predict and "
        "score, and to fit of the GLMs, GLMM, MinimumBias, BuhlmannStraub, FrequencySeverity and "
        "MultiPeril."
    )


def frame_of(columns: Mapping[str, Any], name: str = "X") -> pd.DataFrame:
    """A dict of columns, or of one row's values."""
    one_policy = all(np.ndim(value) == 0 for value in columns.values())
    try:
        if one_policy:
            return pd.DataFrame([dict(columns)])
        return pd.DataFrame({key: _unmixed(values) for key, values in columns.items()})
    except ValueError as error:
        raise DataError(f"The dict {name} cannot be read as a table: {error}.") from None


def _one_value(value: Any, name: str) -> Column:
    if isinstance(value, str):
        return Labels(np.zeros(1, np.int8), [value])
    return from_numpy(np.array([value]), name)


def _unmixed(values: Any) -> Any:
    """A list with a float32 in it stays objects: pandas would widen that to suit the others."""
    if isinstance(values, list | tuple) and {np.float32, np.float16} & set(map(type, values)):
        return np.array(values, dtype=object)
    return values


def _frame_of_row(row: pd.Series) -> pd.DataFrame:
    # Not by way of objects, which would widen a float32.
    return pd.DataFrame(row.to_numpy()[None], columns=row.index)


def _is_record(row: Any) -> bool:
    return isinstance(row, Mapping | pd.Series)


def _fields(record: Any) -> dict[Any, Any]:
    if isinstance(record, pd.Series):
        return dict(zip(record.index, record.to_numpy(), strict=True))
    return dict(record)


def _sparse_table(matrix: sparse.csc_array, array_names: Sequence[str] | None, owner: str) -> Table:
    """Each column is filled out when it is first used."""
    names = _positional_names(matrix.shape[1], array_names, owner)

    def fetch(place: int) -> Column:
        return from_numpy(matrix[:, [place]].toarray().ravel(), names[place])

    return Table(names, matrix.shape[0], fetch, is_array=True)


def _as_matrix(X: Any) -> np.ndarray:
    # A list of rows may mix text and numbers, which NumPy would turn into text.
    array = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
    if isinstance(X, np.ma.MaskedArray):
        if array.dtype.char in "ef":
            array = as_written(array.ravel()).reshape(array.shape)
        array = np.where(np.ma.getmaskarray(X), np.array(None), array)
    if array.ndim != 2:
        raise DataError(
            f"X must be a table or a 2-D array, but has {count(array.ndim, 'dimension')}. "
            "Reshape your data: X.reshape(-1, 1) for one column, X.reshape(1, -1) for one row."
        )
    if array.shape[1] == 0:
        raise DataError(
            f"X has 0 feature(s) (shape={array.shape}) while a minimum of 1 is required."
        )
    return array


def _positional_names(width: int, names: Sequence[str] | None, owner: str) -> list[str]:
    if names is None:
        return [f"x{i}" for i in range(width)]
    if width != len(names):
        raise DataError(
            f"X has {width} features, but {owner} is expecting {len(names)} features as input. "
            "An array's columns are matched by position; a table's are matched by name."
        )
    return list(names)
