"""AutoGLM against a smooth GLM, tuned LightGBM and EBM, on held-out risks of real books.

python benchmarks/autoglm.py [TASK ...] [MODEL ...] [--split N] [--cache FOLDER]

Each model has one thread, and is timed by the processor. All of it takes many minutes, most of
them on the French book. With --cache, a model in that folder is read from it unless it is named.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
from _tasks import TASKS, Task
from _timing import print_table
from threadpoolctl import threadpool_limits

import glmrate as gr


def auto(task: Task, **options: int) -> np.ndarray:
    formula, options = "y ~ " + " + ".join(task.columns), task.options | options
    model = gr.AutoGLM(formula, unseen="mean", n_jobs=1, verbose=False, **options)
    return model.fit(task.train).to_plan().predict_rate(task.test)


def smooth_glm(task: Task) -> np.ndarray:
    """Main effects only: a penalised spline for a number, of its logarithm if it is skewed."""

    def term(name: str) -> str:
        column = task.train[name]
        if column.dtype == "category" or column.nunique() < 5:
            return f"lump({name}, 0.002)" if column.dtype == "category" else name
        is_skewed = column.min() > 0 and column.skew() > 2
        return f"smooth(log({name}))" if is_skewed else f"smooth({name})"

    formula = "y ~ " + " + ".join(map(term, task.columns))
    model = gr.GLM(formula, unseen="mean", n_jobs=1, **task.options)
    return model.fit(task.train).predict_rate(task.test)


def tuned_lightgbm(task: Task) -> np.ndarray:
    """Six settings, each stopped early on a fifth of the training risks; the best is refitted."""
    import lightgbm

    def dataset(rows):
        return lightgbm.Dataset(
            rows[task.columns], rows["y"] / rows["volume"], weight=rows["volume"]
        )

    objective = {None: "binary", 1: "poisson", 2: "gamma"}.get(task.power, "tweedie")
    fixed = {"objective": objective, "learning_rate": 0.05, "feature_fraction": 0.7}
    fixed |= {"poisson_max_delta_step": 0.1, "num_threads": 1, "verbose": -1}
    risks = task.train["risk"].to_numpy()
    is_held = np.random.default_rng(1).random(risks.max() + 1)[risks] < 0.2
    trials = []
    for leaves, least in product([4, 12, 31], [20, 200]):
        settings = fixed | {"num_leaves": leaves, "min_data_in_leaf": least}
        trees = lightgbm.train(
            settings,
            dataset(task.train[~is_held]),
            1_500,
            valid_sets=[dataset(task.train[is_held])],
            callbacks=[lightgbm.early_stopping(50, verbose=False)],
        )
        trials.append((*trees.best_score["valid_0"].values(), trees.best_iteration, settings))
    _, rounds, settings = min(trials, key=lambda trial: trial[0])
    trees = lightgbm.train(settings, dataset(task.train), rounds)
    return trees.predict(task.test[task.columns], num_threads=1)


def ebm(task: Task) -> np.ndarray:
    """With 10 pairs, as AutoGLM has, and 4 bags in place of 14."""
    from interpret import glassbox

    options, rows = {"interactions": 10, "outer_bags": 4, "n_jobs": 1}, task.train
    if task.power is None:
        model = glassbox.ExplainableBoostingClassifier(**options).fit(rows[task.columns], rows["y"])
        return model.predict_proba(task.test[task.columns])[:, 1]
    objective = {1: "poisson_deviance", 2: "gamma_deviance"}.get(task.power)
    objective = objective or f"tweedie_deviance:variance_power={task.power}"
    model = glassbox.ExplainableBoostingRegressor(objective=objective, **options)
    model.fit(rows[task.columns], rows["y"] / rows["volume"], sample_weight=rows["volume"])
    return model.predict(task.test[task.columns])


MODELS: dict[str, Callable[[Task], np.ndarray]] = {
    "auto": auto,
    "auto-large": lambda task: auto(task, interactions=25, three_way=5),
    "glm": smooth_glm,
    "lightgbm": tuned_lightgbm,
    "ebm": ebm,
}


def outcome(name: str, task: Task, file: Path | None, *, is_run: bool) -> tuple | None:
    """A model's rates for the test rows, and its seconds."""
    if not is_run:
        return tuple(np.load(file).values()) if file and file.exists() else None
    start = time.process_time()
    rates, seconds = MODELS[name](task), time.process_time() - start
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, rates, seconds)
    return rates, seconds


def compare(name: str, models: list[str], split: int, cache: Path | None) -> list[str]:
    task, cells, ours = TASKS[name](split), [name], None
    flat = np.full(len(task.test), task.train["y"].sum() / task.train["volume"].sum())
    null = task.deviances(task.test, flat)
    for model in MODELS:
        file = cache and cache / f"{name}-{model}-{split}.npz"
        is_run = model in models if models else not (file and file.exists())
        if (found := outcome(model, task, file, is_run=is_run)) is None:
            cells.append("not run")
            continue
        shares = 100 * (null - task.deviances(task.test, found[0])) / null.sum()
        text = f"{shares.sum():.2f}"
        if model == "auto":
            ours = shares
        elif ours is not None:
            gaps = task.test.assign(gap=shares - ours).groupby("risk")["gap"].sum()
            text += f" ({gaps.sum():+.2f} ± {gaps.std() * len(gaps) ** 0.5:.2f})"
        cells.append(f"{text}, {found[1]:.1f} s")
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join([*TASKS, *MODELS]))
    parser.add_argument("--split", type=int, default=0)
    parser.add_argument("--cache", type=Path)
    asked = parser.parse_args()
    if unknown := set(asked.names) - {*TASKS, *MODELS}:
        parser.error(f"no such task or model: {', '.join(sorted(unknown))}")
    tasks = [name for name in asked.names if name in TASKS] or list(TASKS)
    models = [name for name in asked.names if name in MODELS]
    warnings.simplefilter("ignore", gr.RatingWarning)
    warm_up = gr.AutoGLM("claims ~ area + driver_age", exposure="exposure", verbose=False)
    warm_up.fit(gr.datasets.simulate_motor(5_000))  # compiles the kernels, once for an install
    print("Percent of the null deviance explained (gap to auto ± its standard error), and time\n")
    with threadpool_limits(1):
        rows = (compare(name, models, asked.split, asked.cache) for name in tasks)
        print_table(["Task", *MODELS], rows)
