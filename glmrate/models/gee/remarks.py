"""What a fitted GEE says of itself: its summary's lines, and its warnings."""

from typing import TYPE_CHECKING

from sklearn.exceptions import ConvergenceWarning

from glmrate._display import figure
from glmrate.errors import RatingWarning, count
from glmrate.models.gee.fit import GEEFit
from glmrate.models.gee.grouping import Grouping, structure_name
from glmrate.models.glm.fit import GLMFit

if TYPE_CHECKING:
    from glmrate.models.gee.model import GEE

_OFF_BALANCE = 0.1


def gee_lines(model: "GEE", structure: str) -> dict[str, str]:
    if structure in ("exchangeable", "ar1"):
        structure += f", {model.correlation_:.4f}"
    if model.time_step_ is not None and model.time is not None:
        structure += f" between rows whose {model.time} differs by {model.time_step_:g}"
    elif model.time is None and (model.time_step_ is not None or model.times_ is not None):
        structure += ", with each group's rows taken in the table's order"
    how = "given" if model.dispersion else "mean squared Pearson residual"
    lines = {"Correlation": structure, "Dispersion": f"{figure(model.dispersion_)} ({how})"}
    lines |= model._family.shape_lines()
    return lines | {
        "Criteria": f"QIC {model.qic_:,.2f}; QICu {model.qicu_:,.2f}; "
        f"at a dispersion of {figure(model.qic_dispersion_)}",
        "Covariance": f"robust (sandwich) by {model.group}; model_std_error is model-based",
        "Converged": f"{'yes' if model.converged_ else 'NO'}, after iteration {model.n_iter_}",
    }


def gee_warnings(model: "GEE", grouping: Grouping, start: GLMFit, fit: GEEFit) -> list[Warning]:
    warnings = grouping.warnings(model.n_parameters_)
    if grouping.panel.sizes.max() == 1 and structure_name(model.correlation) != "independence":
        text = f"Every group of {model.group!r} has one row, so there is no correlation to fit."
        warnings.append(RatingWarning(text))
    if fit.correlation.limited:
        text = (
            "The working correlation is singular or no valid correlation, so it was drawn in "
            "until it is valid. The rows of a group may be copies, or their variances may not "
            'be the family\'s. Choose a simpler structure, such as "independence".'
        )
        warnings.append(RatingWarning(text))
    ours, independent = fit.statistics.expected, start.statistics.expected
    if not model._signed and abs(ours - independent) > _OFF_BALANCE * independent:
        text = (
            f"The GEE's expected total is {ours / independent - 1:+.1%} from the GLM's, so it "
            "does not balance to the training rows. The groups' risk may go with their size or "
            'exposure. Add that to the formula, or use correlation="independence".'
        )
        warnings.append(RatingWarning(text))
    if not model.converged_:
        text = (
            f"The GEE did not converge in {count(model.n_iter_, 'iteration')}, so its figures "
            "cannot be relied on. Raise max_iter, or choose a simpler correlation or formula."
        )
        warnings.append(ConvergenceWarning(text))
    return warnings
