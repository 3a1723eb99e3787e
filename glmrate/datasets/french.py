"""The French motor third-party liability data, from OpenML."""

import os
from http.client import HTTPException

import pandas as pd

from glmrate._files import StrPath
from glmrate.errors import DataError, check_choice, first_few

_OPENML_IDS = {"policies": 41214, "claims": 41215}
_COLUMNS: dict[str, dict[str, type]] = {
    "policies": {
        "IDpol": int,
        "ClaimNb": int,
        "Exposure": float,
        "Area": str,
        "VehPower": int,
        "VehAge": int,
        "DrivAge": int,
        "BonusMalus": int,
        "VehBrand": str,
        "VehGas": str,
        "Density": int,
        "Region": str,
    },
    "claims": {"IDpol": int, "ClaimAmount": float},
}


def fetch_french_motor(
    table: str = "policies", *, data_home: StrPath | None = None, cache: bool = True
) -> pd.DataFrame:
    """Download the French motor third-party liability data, ``freMTPL2``.

    Types are set and stray quotes removed. No value is capped and no row is left out.

    Parameters
    ----------
    table : {"policies", "claims"}
        ``"policies"`` is ``freMTPL2freq``: 678,013 rows with ``IDpol``, ``ClaimNb``,
        ``Exposure`` and nine rating variables. ``"claims"`` is ``freMTPL2sev``: 26,639 rows with
        ``IDpol`` and ``ClaimAmount``.
    data_home : str or path-like, optional
        Where scikit-learn keeps downloads; by default ``~/scikit_learn_data``.
    cache : bool
        Keep the download, so that later calls need no network.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    ConnectionError
        If the table is not in the cache and OpenML cannot be reached.

    References
    ----------
    Dutang, C. and Charpentier, A. R package ``CASdatasets``. OpenML data sets 41214 and 41215.

    Examples
    --------
    >>> import glmrate as gr
    >>> policies = gr.datasets.fetch_french_motor()  # doctest: +SKIP
    >>> claims = gr.datasets.fetch_french_motor("claims")  # doctest: +SKIP
    """
    from sklearn.datasets import fetch_openml

    check_choice("table", table, _OPENML_IDS)
    try:
        download = fetch_openml(
            data_id=_OPENML_IDS[table],
            data_home=None if data_home is None else os.fspath(data_home),
            cache=cache,
            target_column=None,
            as_frame=True,
            parser="pandas",
        )
    except (OSError, HTTPException) as error:
        if isinstance(error, OSError) and type(error).__module__ == "builtins" and error.filename:
            raise  # the cache folder is at fault, not the network
        raise ConnectionError(
            f"The French motor data could not be downloaded from OpenML ({error}). Check the "
            "network, or set data_home to a copy of scikit-learn's cache from another machine. "
            "gr.datasets.simulate_motor() gives a book with no download."
        ) from error
    return _tidy(download.frame, _COLUMNS[table])


def _tidy(raw: pd.DataFrame, columns: dict[str, type]) -> pd.DataFrame:
    if absent := [name for name in columns if name not in raw]:
        raise DataError(f"OpenML's table lacks the columns {first_few(absent)}.")
    if gaps := [name for name in columns if raw[name].isna().any()]:
        raise DataError(
            f"OpenML's table has missing values in {first_few(gaps)}, which the published one has "
            "not. Download it again with cache=False."
        )
    tidy = {
        # OpenML's file quotes text with apostrophes, which the parser leaves on VehGas.
        name: raw[name].astype(str).str.strip("'") if kind is str else raw[name].astype(kind)
        for name, kind in columns.items()
    }
    return pd.DataFrame(tidy)
