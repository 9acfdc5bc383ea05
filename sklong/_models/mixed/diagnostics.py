"""What a mixed model refuses, warns of and notes."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklong._arrays import Array
from sklong._engine.blocks import Blocks
from sklong._messages import check_number, count, show
from sklong._models.mixed import cholesky
from sklong._models.mixed.blocks import MixedBlock
from sklong._models.mixed.fit import WIDEST, Maximum, Problem, node_counts
from sklong._models.mixed.integration import MAX_GRID, MAX_NODES
from sklong._notes import note, warn
from sklong.exceptions import DataWarning, InferenceWarning

MAX_EFFECTS = 12
UNSETTLED = 0.1  # standard errors
RUNAWAY = 50.0  # a standard deviation on the logit scale, at which outcomes are as good as certain given the effects


def check_arguments(random: Any, n_nodes: Any, family: str) -> None:
    if not isinstance(random, str):
        raise ValueError(f"random must be text, such as '1' or '1 + month'; got {show(random)}.")
    if "|" in "".join(random.split("`")[::2]) and ("(" not in random.split("|")[0].strip()[1:]):
        raise ValueError(
            f"random={random!r} has a bar, as in lme4, but the effects always belong to subject=. Give only their "
            "terms, as in random='1 + month'."
        )
    if n_nodes is not None:
        check_number("n_nodes", n_nodes, 1, MAX_NODES, whole=True)
        if family == "gaussian":
            raise ValueError('Under family="gaussian" the likelihood is exact and needs no nodes. Leave n_nodes=None.')


def check_effects(problem: Problem, blocks: Blocks, random: str) -> None:
    """Refuse too many effects or nodes, and a covariance that the data cannot determine."""
    size = problem.n_effects
    if size > MAX_EFFECTS:
        raise ValueError(f"random={random!r} gives {size} effects, and the limit is {MAX_EFFECTS}. Use fewer terms.")
    if problem.n_nodes is not None and problem.n_nodes**size > MAX_GRID:
        raise ValueError(
            f"n_nodes={problem.n_nodes} for each of {size} effects makes {problem.n_nodes**size:,} nodes, and the "
            f"limit is {MAX_GRID:,}. Use fewer, or n_nodes=None."
        )
    if not size:
        return
    (gram,) = blocks.total(_patterns)
    gram = gram if problem.family == "gaussian" else gram[:-1, :-1]
    spread = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    if np.linalg.eigvalsh(gram / np.outer(spread, spread))[0] < 1e-11:
        raise ValueError(
            f"The data cannot tell the variances of random={random!r} apart: a term does not vary within subjects, or "
            "subjects have too few rows for so many effects. Use fewer terms, such as random='1'."
        )


def _patterns(block: MixedBlock) -> tuple[Array]:
    """The inner products of the matrices that each entry of the covariance, and the residuals, add to a subject's."""
    rows, columns = cholesky.triangle(len(block.z))
    squares = np.einsum("itn,jtn->ijn", block.z, block.z)
    fourth = np.tensordot(squares, squares, (2, 2))
    gram = np.empty((len(rows) + 1, len(rows) + 1))
    i, j = rows[:, None], columns[:, None]
    gram[:-1, :-1] = (fourth[i, rows, j, columns] + fourth[i, columns, j, rows]) / 2
    gram[-1] = gram[:, -1] = np.append(squares.sum(axis=2)[rows, columns], block.seen.sum())
    return (gram,)


def outcome_counts(block: MixedBlock) -> tuple[int, int, int]:
    """Subjects with several rows, those whose outcome changes, and outcomes that are not whole numbers."""
    changes = ((block.y != block.y[0]) & block.seen).any(axis=0)
    return int(block.seen[1:2].sum()), int(changes.sum()), int(np.count_nonzero(block.y % 1))


def check_outcomes(family: str, response: str, changing: int, fractions: int, random: bool) -> None:
    if family == "poisson" and fractions:
        warn(
            f"The response {response!r} is not a whole number in {count(fractions, 'row')}, so it has no Poisson "
            "likelihood. For rates give the counts and exposure=; otherwise use GEERegressor.",
            DataWarning,
        )
    if random and not changing and family != "poisson":
        raise ValueError(
            f"The response {response!r} never changes within a subject, so the random effects explain all of it and "
            "the model has no finite estimate. Keep one row per subject, or use GEE."
        )


def check_maximum(problem: Problem, found: Maximum, response: str) -> bool:
    """Say what a reader must know of the estimate, and whether it can be trusted."""
    spreads = np.linalg.svd(cholesky.factor_of(found.theta), compute_uv=False) if problem.n_effects else np.zeros(0)
    widest = spreads.max(initial=0.0)
    if problem.family == "gaussian" and widest >= (WIDEST if found.solution.converged else WIDEST / 100):
        raise ValueError(
            f"The fixed and random effects fit the response {response!r} exactly, which leaves no residual variance. "
            "Use fewer terms in formula= or random=."
        )
    if found.exact:
        note("The covariates fit the response exactly, so there is no variance to estimate.")
    elif len(spreads) and widest < cholesky.ZERO and not found.solution.runaway.shape[1]:
        note(
            "The random effects' variance is estimated as 0, the edge of its range, and has no standard error: a "
            "subject's rows are no more alike than the covariates explain."
        )
    elif widest >= cholesky.ZERO > spreads.min(initial=1.0):
        note(
            "The random effects' covariance is singular, as when a correlation is 1 or -1. It is a valid estimate, and "
            "the standard errors take that as given. Fewer terms in random= may fit as well."
        )
    if problem.n_nodes is None and problem.n_effects and found.n_nodes and node_counts(problem.n_effects) == [1]:
        warn(
            f"With {problem.n_effects} random effects only Laplace's approximation is possible, and it can be far off. "
            "Use fewer terms in random=, or accept it with n_nodes=1.",
            InferenceWarning,
        )
    elif found.n_nodes == 1 == problem.n_nodes and problem.family == "binomial":
        note("Laplace's approximation can be far off for binary outcomes. Check it against n_nodes=None.")
    if problem.family == "binomial" and widest > (RUNAWAY if found.solution.converged else RUNAWAY / 3):
        warn(
            f"Separation within subjects: given the random effects, {response!r} is all but certain, so their "
            "variance grows without limit. Set l2 above 0, use fewer terms in random=, or use GEE.",
            ConvergenceWarning,
        )
        return False
    if found.unsettled > UNSETTLED:
        warn(
            f"The estimates had not settled at {found.n_nodes} nodes per effect, the most allowed: the last increase "
            f"moved them by {found.unsettled:.2g} standard errors. The variance is very large, as when few subjects' "
            "outcomes ever change or a covariate separates them within subjects; or the effects are many. Set l2 above "
            "0, use fewer terms in random=, or use GEE.",
            ConvergenceWarning,
        )
    return found.unsettled <= UNSETTLED
