"""What a reader of a GEE or QLS fit must be told about its means and its working correlation."""

from sklearn.exceptions import ConvergenceWarning

from sklong._engine.blocks import Blocks
from sklong._messages import count
from sklong._models.gee.bounds import at_limits, beyond_bounds
from sklong._models.gee.fit import MarginalFit
from sklong._notes import note, warn
from sklong._structures.correlation import Correlation
from sklong._structures.families import Bernoulli
from sklong._structures.nested import Nested
from sklong.exceptions import CorrelationWarning


def check_range(blocks: Blocks, fit: MarginalFit, link: str) -> bool:
    """Warn unless the fitted means stay clear of a limit that the link does not keep them from."""
    if fit.model.link.stays_within(fit.model.family.support):
        return True
    at_zero, at_one = blocks.total(at_limits, fit.model, fit.params)
    if at_zero or at_one:
        binomial = fit.model.family.support[1] == 1
        cure = 'For risk ratios use GEERegressor with family="poisson"; or use' if binomial else "Use"
        warn(
            f"Under link={link!r} the fitted {'risk' if binomial else 'mean'} has reached {int(bool(at_one))}, the "
            f"boundary of its range, in {count(at_one or at_zero, 'row')}, so the standard errors are not valid. "
            f"{cure} the default link.",
            ConvergenceWarning,
        )
    return not (at_zero or at_one)


def check_estimate(fit: MarginalFit, corr: str, by_moments: bool) -> None:
    """A moment estimate that fails at first, though it recovers, is where other packages break down."""
    if fit.estimate.remark:
        note(fit.estimate.remark)
    if fault := fit.estimate.fault or (by_moments and fit.first_fault):
        when = "" if fit.estimate.fault else " in the first step (the last one is valid)"
        has_qls = by_moments and not isinstance(fit.estimate.correlation, Nested)
        cure = "QLSClassifier and QLSRegressor always give a valid one; or use" if has_qls else "Use"
        warn(
            f"The {corr} estimate is not a valid correlation matrix{when}: {fault}. It was repaired. {cure} a "
            "simpler corr.",
            CorrelationWarning,
        )


def check_bounds(blocks: Blocks, fit: MarginalFit, correlation: Correlation, corr: str, n_subjects: int) -> None:
    """`correlation` is that of one subject's rows."""
    if not isinstance(fit.model.family, Bernoulli) or correlation.kind == Correlation.kind or correlation.by_mean:
        return
    (broken,) = blocks.total(beyond_bounds, fit.model, fit.params, correlation)
    if broken:
        warn(
            f"For {broken:,} of {count(n_subjects, 'subject')}, the {corr} correlation passes the bounds that binary "
            "outcomes with the fitted means allow. Coefficients and robust standard errors stay valid, but do not "
            'report it as the outcomes\' correlation. GEEClassifier with corr="odds_ratio" always keeps within them.',
            CorrelationWarning,
        )
