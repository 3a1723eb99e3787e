"""A fitted `spatial` term: its table of territories, and listing further ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate._checks import whole_number
from glmrate.data.table import Table
from glmrate.design.claim_free import BorrowingDesign
from glmrate.design.design import Design
from glmrate.design.effects import Effects
from glmrate.design.penalised.bases import with_variables
from glmrate.design.territories import Territories, nearest_centre
from glmrate.engine.penalised.kmeans import cluster_centres
from glmrate.errors import DataError, first_few
from glmrate.models.base.regression import Estimates
from glmrate.models.glm.penalised.fit import mapped
from glmrate.models.glm.penalised.search import require_territories


def territory_table(effects: Effects, scale: str, term: str | None, k: int | None) -> pd.DataFrame:
    place, found = _find(effects.design, term)
    smoothed, centres = effects.tables[place][0][found.targets], None
    volumes = np.asarray(found.volumes)
    if found.smoothed is not None and found.centres is not None:
        shift = effects.tables[place][0][0] - found.centres[0]
        smoothed, centres = found.smoothed + shift, found.centres + shift
    if k is not None:
        whole_number("k", k, takes_bool=True)
        require_territories(found, k)
        centres = cluster_centres(smoothed, volumes, k)
    shown = np.exp if effects.multiplicative else np.array
    lat, lon = (np.nan, np.nan) if found.places is None else found.places.T
    levels = pd.Series(found.values, dtype=object)
    table = pd.DataFrame({"level": levels, "lat": lat, "lon": lon, "exposure": volumes})
    table["relativity"] = shown(smoothed)
    if centres is not None:
        groups = nearest_centre(smoothed, centres)
        table["group"], table["group_relativity"] = groups + 1, shown(centres[groups])
    table.attrs["scale"] = scale
    return table


def listing(
    design: Design, estimates: Estimates, table: Table, term: str | None
) -> tuple[Design, Estimates]:
    """The design and the estimates, with the table's new territories among the levels."""
    place, found = _find(design, term)
    new = found.is_new(table)
    if not new.any():
        return design, estimates
    if found.places is None:
        raise DataError(
            f"{found.name} has no coordinates to place new territories by. Add them to its "
            "neighbours, and fit again."
        )
    names, places, _ = found.locate(table.take(np.flatnonzero(new)))
    on_values, on_levels = found.blend(places)
    wider = found.listing(names, places)
    if found.smoothed is not None:
        wider = replace(
            wider,
            targets=np.append(found.targets, on_levels.indices),
            levels=found.levels,
            exposure=found.exposure,
            smoothed=np.append(found.smoothed, on_values @ found.smoothed),
        )
        return _with_map(design, wider), estimates
    old, each = design.terms[place], sparse.eye_array(design.width, format="csr")
    added, end = on_levels @ old.basis[:-1] @ each[old.columns], old.columns.stop
    matrix = sparse.vstack([each[:end], added, each[end:]], "csr")
    return _with_map(design, wider), mapped(estimates, matrix)


def _with_map(design: Design, territories: Territories) -> Design:
    if isinstance(design, BorrowingDesign):
        design = replace(design, book=with_variables(design.book, [territories]))
    return with_variables(design, [territories])


def placed(design: Design) -> list[str]:
    """The names of the maps that have coordinates."""
    return [v.name for v in design.variables if isinstance(v, Territories) and v.places is not None]


def _find(design: Design, name: str | None) -> tuple[int, Territories]:
    firsts = [term.variables[0] for term in design.terms]
    maps = [(place, v) for place, v in enumerate(firsts) if isinstance(v, Territories)]
    if not maps:
        raise ValueError("The model has no spatial() term, so it has no territories.")
    meant = [(place, v) for place, v in maps if name in (None, v.name, v.source.name)]
    if len(meant) != 1:
        raise ValueError(f"Set term= to one of {first_few([v.name for _, v in maps])}.")
    return meant[0]
