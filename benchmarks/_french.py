"""The French motor book and its tariff, for glmrate and as the columns that its peers need."""

import numpy as np
import pandas as pd
from _timing import portfolio

TERMS = (
    "Area + VehBrand + VehGas + Region + band(VehAge, [1, 11])"
    " + band(DrivAge, [21, 26, 31, 41, 51, 71]) + minimum(BonusMalus, 150) + log(Density)"
)
TEXT = ["Area", "VehBrand", "VehGas", "Region"]


def french_book() -> pd.DataFrame:
    """With categorical factors, and each policy's total loss."""
    book, claims = portfolio("freMTPL2freq"), portfolio("freMTPL2sev")
    loss = book["IDpol"].map(claims.groupby("IDpol")["ClaimAmount"].sum()).fillna(0.0)
    return book.assign(Loss=loss).astype(dict.fromkeys(TEXT, "category"))


def peer_columns(book: pd.DataFrame) -> pd.DataFrame:
    """The same terms, already banded and transformed. The peers are not timed on this step."""
    return book[TEXT].assign(
        VehAge=pd.Categorical(np.digitize(book["VehAge"], [1, 11])),
        DrivAge=pd.Categorical(np.digitize(book["DrivAge"], [21, 26, 31, 41, 51, 71])),
        BonusMalus=book["BonusMalus"].clip(upper=150).astype(float),
        Density=np.log(book["Density"]),
    )
