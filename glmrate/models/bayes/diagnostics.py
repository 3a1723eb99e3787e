"""A Bayesian fit as ArviZ sees it, and the warnings of a run that cannot be trusted."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from glmrate.design.design import INTERCEPT, Design
from glmrate.design.random.terms import RandomTerm
from glmrate.engine.bayes.nuts import Schedule, bayes_extra
from glmrate.errors import count, first_few
from glmrate.models.bayes.default_priors import sd_name
from glmrate.models.bayes.draws import Draws

_MAX_R_HAT = 1.05
_MIN_EFFECTIVE = 100
_CHECKED_LEVELS = 100  # of each random term, from the thinnest to the largest


@dataclass(frozen=True)
class Parameter:
    name: str
    values: np.ndarray  # levels × draws
    levels: list | None = None
    exposure: np.ndarray | None = None  # of a random term's levels
    is_scale: bool = False


def parameters(design: Design, terms: Sequence[RandomTerm], draws: Draws) -> Iterator[Parameter]:
    """All that was sampled. An aliased column and a given variance never move."""
    if design.intercept:
        yield Parameter(INTERCEPT, draws.effects[:1])
    for term in design.terms:
        values, labels = draws.effects[term.columns], term.column_labels()
        sampled = np.flatnonzero(values.any(axis=1))
        if len(sampled):
            has_levels = term.factors or len(labels) > 1
            levels = [labels[i] for i in sampled] if has_levels else None
            yield Parameter(term.name, values[sampled], levels)
    for random, variances in zip(terms, draws.variances, strict=True):
        if np.ptp(variances) > 0:
            yield Parameter(sd_name(random.name), np.sqrt(variances)[None], is_scale=True)
    for name, values in draws.shapes.items():
        yield Parameter(name, values[None], is_scale=True)
    start = design.width
    for random in terms:
        name = f"1 | {random.name}" if random.slope is None else random.name
        values, start = draws.effects[start : start + len(random)], start + len(random)
        yield Parameter(name, values, random.grouping.levels(), random.grouping.exposure)


def inference_data(
    found: Sequence[Parameter],
    chains: int,
    statistics: Mapping[str, np.ndarray],
    by_row: Mapping[str, np.ndarray],
    response: str = "y",
    rows: np.ndarray | None = None,
) -> Any:
    """`by_row` holds, by ArviZ's groups, arrays whose last axis runs over the positions `rows`."""
    with bayes_extra("idata_"):
        import arviz as az

    taken, posterior = {"chain", "draw"}, {}
    coords: dict[str, Any] = {}
    dims: dict[str, list[str]] = {}

    def unique(name: str) -> str:
        name = name.replace("/", "÷")  # a slash would start a path in a DataTree or a netCDF file
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    for parameter in found:
        name, values = unique(parameter.name), parameter.values.T
        shape = () if parameter.levels is None else (values.shape[1],)
        posterior[name] = values.reshape(chains, -1, *shape).copy()
        if parameter.levels is not None:
            dims[name] = [unique(f"{name} level")]
            coords[dims[name][0]] = _labels(parameter.levels)
    groups: dict[str, Any] = {"posterior": posterior}
    if statistics:
        groups["sample_stats"] = {name: values.copy() for name, values in statistics.items()}
    if by_row:
        response, row = unique(response), unique("row")
        dims[response], coords[row] = [row], rows
        for group, values in by_row.items():
            by_chain = values if values.ndim == 1 else values.reshape(chains, -1, values.shape[1])
            groups[group] = {response: by_chain}
    if int(az.__version__.split(".")[0]) >= 1:
        return az.from_dict(groups, coords=coords, dims=dims)
    return az.from_dict(**groups, coords=coords, dims=dims)


def _labels(levels: list) -> list:
    """Coordinates have one type, and no two may be equal."""
    labels = levels if len(set(map(type, levels))) == 1 else list(map(str, levels))
    return (
        labels if len(set(labels)) == len(labels) else [f"{x} #{i}" for i, x in enumerate(labels)]
    )


def diagnose(found: Sequence[Parameter], chains: int) -> pd.DataFrame:
    """The worst R-hat and effective sample sizes among each parameter's levels."""
    import arviz as az

    rows = []
    for parameter in found:
        values = parameter.values
        if parameter.exposure is not None and len(values) > _CHECKED_LEVELS:
            ranks = np.linspace(0, len(values) - 1, _CHECKED_LEVELS).astype(np.intp)
            values = values[np.argsort(parameter.exposure, kind="stable")[ranks]]
        if chains == 1:  # R-hat compares its halves
            values = values[:, values.shape[1] % 2 :]
        by_level = values.reshape(len(values), max(chains, 2), -1)
        with np.errstate(all="ignore"):
            r_hat = np.max([az.rhat(level) for level in by_level])
            bulk = np.min([az.ess(level, method="bulk") for level in by_level])
            tail = np.min([az.ess(level, method="tail", prob=(0.05, 0.95)) for level in by_level])
        rows.append((parameter.name, float(r_hat), float(bulk), float(tail)))
    return pd.DataFrame(rows, columns=["parameter", "r_hat", "ess_bulk", "ess_tail"])


def sampling_warnings(table: pd.DataFrame, divergences: int, schedule: Schedule) -> list[Warning]:
    texts, total = [], schedule.chains * schedule.draws
    if divergences:
        target = 1 - (1 - schedule.target_accept) / 5
        texts.append(
            f"{count(divergences, 'draw')} of {total:,} diverged, so the sampler may have missed "
            f"part of the posterior. Set target_accept={target:.4g}. If that is not enough, give "
            "thin levels and random terms with few groups narrower priors."
        )
    apart = table[~(table.r_hat <= _MAX_R_HAT)]
    if len(apart):
        texts.append(
            f"The chains disagree about {first_few(apart.parameter)}: R-hat is up to "
            f"{apart.r_hat.max(skipna=False):.3f}, and should be under {_MAX_R_HAT}. Do not use "
            "these figures. Raise tune and draws, or remove terms that overlap."
        )
    effective = np.minimum(table.ess_bulk, table.ess_tail).fillna(0)
    if (few := effective < _MIN_EFFECTIVE).any():
        needed = 100 * np.ceil(schedule.draws * 4 * _MIN_EFFECTIVE / max(effective.min(), 1) / 100)
        texts.append(
            f"There are as few as {effective.min():.0f} effective draws of "
            f"{first_few(table.parameter[few])}, so prices and intervals would change with the "
            f"seed. Set draws={needed:.0f} for about {4 * _MIN_EFFECTIVE}."
        )
    return [ConvergenceWarning(text) for text in texts]
