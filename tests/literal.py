"""GEE written subject by subject with dense matrices, as in a textbook."""

import numpy as np
from scipy.special import expit


def subjects(df, terms, y, subject="id", time="wave"):
    """(x, y, wave, time) per subject."""
    waves = np.sort(df[time].unique())
    for _, rows in df.sort_values(time).groupby(subject):
        x = np.column_stack([np.ones(len(rows)), rows[terms]])
        yield x, rows[y].to_numpy(float), np.searchsorted(waves, rows[time]), rows[time].to_numpy(float)


def logistic_parts(df, terms, y, beta, matrix, **keys):
    """(D, V, y − μ) per subject, for a working correlation between waves."""
    for x, outcome, wave, _ in subjects(df, terms, y, **keys):
        mean = expit(x @ beta)
        variance = mean * (1 - mean)
        yield x * variance[:, None], np.sqrt(np.outer(variance, variance)) * matrix[np.ix_(wave, wave)], outcome - mean


def sandwich(parts):
    """Total score, information and robust covariance."""
    parts = list(parts)
    scores = np.array([d.T @ np.linalg.solve(v, r) for d, v, r in parts])
    information = sum(d.T @ np.linalg.solve(v, d) for d, v, _ in parts)
    bread = np.linalg.inv(information)
    return scores.sum(axis=0), information, bread @ scores.T @ scores @ bread
