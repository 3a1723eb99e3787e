"""Draws by PyMC's No-U-Turn sampler, from a density that NumPy works out.

Nothing is compiled and no process is started, so a fit needs no C compiler, and a script needs
no ``__main__`` guard.
"""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

# PyMC's names for what happened at each draw, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "model_logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "step_size": "step_size",
    "depth": "tree_depth",
    "tree_size": "n_steps",
    "reached_max_treedepth": "reached_max_treedepth",
}


@dataclass(frozen=True)
class Schedule:
    draws: int
    tune: int
    chains: int
    target_accept: float
    progress: bool


@contextmanager
def bayes_extra(purpose: str) -> Iterator[None]:
    """Import PyMC or ArviZ inside this, for an error that gives the install command."""
    compiler_notices = logging.getLogger("pytensor.configdefaults")
    was_disabled, compiler_notices.disabled = compiler_notices.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
            yield
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs PyMC and ArviZ ({error}). Install them with: "
            'pip install "glmrate[bayes]"'
        ) from error
    finally:
        compiler_notices.disabled = was_disabled


def require_sampler() -> None:
    with bayes_extra("BayesianGLM.fit"):
        import arviz  # noqa: F401
        import pymc  # noqa: F401
        import tqdm  # noqa: F401


def sample(
    density: Density, size: int, schedule: Schedule, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Points as chains × draws × size, and the sampler's statistics as chains × draws."""
    from tqdm import tqdm

    chains, draws, tune = schedule.chains, schedule.draws, schedule.tune
    points, records = np.empty((chains, draws, size)), []
    bar = tqdm(total=chains * (tune + draws), unit="draw", disable=not schedule.progress)
    with bar, np.errstate(all="ignore"):
        for chain, own in enumerate(rng.spawn(chains)):
            point = {"z": _start(density, size, own)}
            stepper = _stepper(density, point, schedule.target_accept, own)
            bar.set_description(f"Chain {chain + 1} of {chains}")
            for draw in range(-tune, draws):
                if draw == 0:
                    stepper.stop_tuning()
                point, (record,) = stepper.step(point)
                if draw >= 0:
                    points[chain, draw] = point["z"]
                    records.append([record[name] for name in _STATISTICS])
                bar.update()
    columns = (np.reshape(column, (chains, draws)) for column in zip(*records, strict=True))
    return points, dict(zip(_STATISTICS.values(), columns, strict=True))


def _start(density: Density, size: int, rng: np.random.Generator) -> np.ndarray:
    """Chains start apart, so that R-hat can tell if they fail to meet."""
    point = rng.uniform(-2, 2, size)
    for _ in range(20):
        value, gradient = density(point)
        if np.isfinite(value) and np.abs(gradient).max() < 100:
            break
        point /= 2
    return point


def _stepper(
    density: Density, start: dict[str, np.ndarray], target_accept: float, rng: np.random.Generator
) -> Any:
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    Op: Any = pytensor.graph.Op

    class LogDensity(Op):
        def make_node(self, point: Any) -> Any:
            return pytensor.graph.Apply(self, [point], [pt.dscalar(), point.type()])

        def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
            value, gradient = density(inputs[0])
            outputs[0][0], outputs[1][0] = np.asarray(value, dtype=np.float64), gradient

        def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list:
            return [cotangents[0] * outputs[1]]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        LogDensity.L_op = LogDensity.pullback

    with pytensor.config.change_flags(floatX="float64", cxx=""), pm.Model(model=None) as model:
        pm.Potential("posterior", LogDensity()(pm.Flat("z", shape=start["z"].shape))[0])
        mode = pytensor.compile.Mode(linker="py", optimizer="fast_run")
        return pm.NUTS(
            model=model,
            target_accept=target_accept,
            step_scale=1.0,
            initial_point=start,
            compile_kwargs={"mode": mode},
            rng=rng,
        )
