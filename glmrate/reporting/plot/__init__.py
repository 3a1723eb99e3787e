"""Charts of a rating model. Each function takes a matplotlib ``ax=`` to draw on, and returns it."""

from glmrate.reporting.plot._dislocation import compare_plans, dislocation, drivers
from glmrate.reporting.plot._experience import large_losses, monitor, one_way, two_way
from glmrate.reporting.plot._factor import factor
from glmrate.reporting.plot._fairness import fairness
from glmrate.reporting.plot._fan import fan
from glmrate.reporting.plot._heat_maps import associations, dependence, interaction
from glmrate.reporting.plot._lift import actual_vs_expected, double_lift, lift
from glmrate.reporting.plot._lorenz import lorenz
from glmrate.reporting.plot._loss_ratio import loss_ratio, quintiles
from glmrate.reporting.plot._penalties import cv_curve, penalty_path, size_path
from glmrate.reporting.plot._relativities import relativities
from glmrate.reporting.plot._residuals import qq, residuals
from glmrate.reporting.plot._rows import influence, roc
from glmrate.reporting.plot._selection import add1, compare, importance, stability, vif
from glmrate.reporting.plot._shrinkage import shrinkage
from glmrate.reporting.plot._territories import territories

__all__ = [
    "actual_vs_expected",
    "add1",
    "associations",
    "compare",
    "compare_plans",
    "cv_curve",
    "dependence",
    "dislocation",
    "double_lift",
    "drivers",
    "factor",
    "fairness",
    "fan",
    "importance",
    "influence",
    "interaction",
    "large_losses",
    "lift",
    "lorenz",
    "loss_ratio",
    "monitor",
    "one_way",
    "penalty_path",
    "qq",
    "quintiles",
    "relativities",
    "residuals",
    "roc",
    "shrinkage",
    "size_path",
    "stability",
    "territories",
    "two_way",
    "vif",
]
