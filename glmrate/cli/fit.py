"""glmrate fit"""

from argparse import ArgumentParser, Namespace
from typing import Any

import glmrate as gr
from glmrate.cli.cluster import FOLDER_HELP, add_scheduler_option, is_partitioned, running
from glmrate.cli.files import DATA_HELP, add_reading_options, check_output, open_model, read_data

_FAMILIES = [
    "poisson",
    "negative_binomial",
    "gamma",
    "inverse_gaussian",
    "lognormal",
    "tweedie",
    "binomial",
    "gaussian",
]
_PASSED_ON = ["exposure", "weights", "offset", "trials", "missing", "unseen", "balance"]
_AUTO_ONLY = ["interactions", "three_way", "max_cells", "monotone", "cv", "cv_group"]
ABOUT = "Fit a GLM, and print its summary and relativities."


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help=f"{DATA_HELP} with a row for each policy, {FOLDER_HELP}")
    add("--formula", required=True, help='such as "claims ~ area + band(age, [26, 71])"')
    add("--family", choices=_FAMILIES, default="poisson", help="poisson by default")
    add("--power", type=_number_or_word, help='for tweedie: a number (1.5 by default) or "mle"')
    add("--theta", type=_number_or_word, default="mle", help="for negative_binomial")
    add("--link", type=_number_or_word, help="such as log, identity or logit")
    add("--exposure", metavar="COL", help="years insured, or the claim count for severity")
    add("--weights", metavar="COL", help="prior weights, for a response that is an average")
    add("--offset", metavar="COL", help="known effects, on the scale of the link")
    add("--tariff", metavar="FILE", help="fit changes to this tariff or plan")
    add("--trials", metavar="COL", help="for binomial counts of successes")
    add("--missing", choices=["raise", "level"], default="raise", help="level prices them apart")
    add(
        "--unseen",
        choices=["raise", "base", "mean", "other"],
        default="raise",
        help="for new levels",
    )
    add("--balance", action="store_true", help="move the base rate to match the total")
    add("--cov-type", choices=["model", "robust"], default="model", help="the standard errors")
    add("--auto", action="store_true", help="let AutoGLM choose bands and interactions")
    add("--interactions", type=int, metavar="N", help="for --auto: the most two-way tables (10)")
    add("--three-way", type=int, metavar="N", help="for --auto: the most three-way tables (0)")
    add("--max-cells", type=int, metavar="N", help="for --auto: the most relativities in all")
    add("--monotone", action="append", metavar="COL=WAY", help="for --auto: such as age=increasing")
    add("--cv", type=int, metavar="N", help="for --auto: the number of folds (5 by default)")
    add("--cv-group", metavar="COL", help="for --auto: rows that stay in one fold")
    add("--out", metavar="FILE", help="save the model here, as JSON")
    add_scheduler_option(parser)
    add_reading_options(parser)


def run(options: Namespace) -> None:
    check_output(options.out, options.data, *filter(None, [options.tariff]))
    family = options.family
    if family == "tweedie":
        family = gr.Tweedie(1.5 if options.power is None else options.power)
    elif options.power is not None:
        raise ValueError("--power goes with --family tweedie.")
    if not options.formula.rpartition("~")[0].strip():
        raise ValueError('--formula needs the response on its left, as in "claims ~ area".')
    settings = {name: getattr(options, name) for name in _PASSED_ON} | {"family": family}
    if options.tariff is not None:
        if options.offset is not None:
            raise ValueError("--tariff is the offset. Put any other in the formula, as offset(x).")
        current = open_model(options.tariff, exposure=options.exposure)
        settings["offset"] = current if isinstance(current, gr.RatingPlan) else current.to_plan()
    model = _auto(options, settings) if options.auto else _plain(options, settings)
    if options.auto and is_partitioned(options):
        raise ValueError("--auto needs its rows in memory. Give it one file, such as a sample.")
    if is_partitioned(options):
        from glmrate.io.tables.folders import open_folder

        with running(options):
            model.fit(open_folder(options.data)[0])
    else:
        model.fit(read_data(options.data, options).frame)
    if options.out:
        gr.save(model, options.out)
    print(model.summary())
    if options.auto:
        print(f"\nTo carry on by hand:\n{model.formula_}")
    if options.out:
        print(f"\nSaved the model to {options.out}")


def _plain(options: Namespace, settings: dict[str, Any]) -> Any:
    for name in _AUTO_ONLY:
        if getattr(options, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} goes with --auto.")
    own = {name: getattr(options, name) for name in ("theta", "link", "cov_type")}
    return gr.GLM(options.formula, **settings, **own)


def _auto(options: Namespace, settings: dict[str, Any]) -> Any:
    if options.link is not None or options.theta != "mle" or options.cov_type != "model":
        raise ValueError("--link, --theta and --cov-type do not go with --auto.")
    own = {name: value for name in _AUTO_ONLY if (value := getattr(options, name)) is not None}
    if options.monotone:
        if not all("=" in text for text in options.monotone):
            raise ValueError("--monotone takes COL=increasing or COL=decreasing.")
        own["monotone"] = dict(text.rsplit("=", 1) for text in options.monotone)
    return gr.AutoGLM(options.formula, **settings, **own)


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
