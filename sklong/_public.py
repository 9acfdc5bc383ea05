"""What every public class shares: a stable import path and the text of its common arguments."""

from collections.abc import Callable
from textwrap import indent
from typing import TypeVar

T = TypeVar("T", bound=type)

_SHARED = {
    "{data arguments}": """\
subject : str or int, optional
    Column, index level or (for an array) column position that identifies subjects. Without it, and without
    ``groups`` in ``fit``, each row is its own subject.
time : str or int, optional
    The same for time. Without it, row order within a subject is time order.
formula : str, optional
    A right-hand side for formulaic, such as ``"age * smoke"``. By default every column that has no other role is a
    covariate.
fit_intercept : bool, default=True
    Whether the model has an intercept.
missing : {"raise", "drop"}, default="raise"
    ``"drop"`` leaves out rows with an empty covariate and empty cells of y, and the summary counts them.""",
    "{design argument}": """\
design : SurveyDesign, optional
    Survey weights, strata and clusters, for design-based standard errors.""",
    "{history argument}": """\
keep_history : bool, default=True
    Keep the training subjects' ids and outcomes for conditional prediction. ``False`` keeps no row or id.""",
    "{solver arguments}": """\
max_iter : int
    The most iterations. Reaching it gives a ``ConvergenceWarning``.
tol : float
    Stop once a step moves the fitted values by less than this, in units of the residuals' spread.
verbose : int, default=0
    Print each iteration to standard error.""",
    "{cutoff arguments}": """\
quantile : float, default=0.8
    The cutoff is this quantile of the training scores, unweighted and interpolated as by ``numpy.quantile``.
threshold : float, list or dict, optional
    Fixed cutoffs, for all scores or for each, in place of ``quantile``.
by : str or int, optional
    A column or index level of X, such as the wave, whose values each get their own quantile. A wave not seen in
    ``fit`` takes the latest cutoff before it.
inclusive : bool, default=False
    Count a score equal to the cutoff as 1.""",
    "{result attributes}": """\
params_, std_errors_ : Series
    Estimates and standard errors by term. A term that was left out has estimate 0 and standard error NaN.
cov_params_ : DataFrame
    Covariance of ``params_``.
converged_ : bool
    Whether the estimates solve their equations.
n_iter_ : int
    Iterations used.
waves_ : Index
    The sorted distinct times seen in ``fit``.
n_subjects_, n_rows_ : int
    Subjects and rows used.
n_features_in_ : int
    Columns of X, keys included.
feature_names_in_ : ndarray of str
    Their names, when all are text.""",
}


def public(module: str, **texts: str) -> Callable[[T], T]:
    """Give a class its public module, which pickles then name, and fill the shared parts of its docstring.

    A keyword ``gee_arguments=...`` fills ``{gee arguments}``.
    """

    def decorate(cls: T) -> T:
        cls.__module__ = module
        parts = _SHARED | {"{" + name.replace("_", " ") + "}": text for name, text in texts.items()}
        lines = (cls.__doc__ or "").split("\n")
        cls.__doc__ = "\n".join(
            indent(parts[line.strip()], line[: line.index("{")]) if line.strip() in parts else line for line in lines
        )
        return cls

    return decorate
