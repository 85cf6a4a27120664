"""Textbook algebra for the checks of formulas. It is slow, and shares no code with the library."""

import numpy as np
from numpy.linalg import pinv


def wide(panel, name, lag=0):
    """A column as a (unit, period) array, with NaN where it is missing."""
    table = panel.frame.pivot(index="time", columns="unit", values=name)
    return table.shift(lag).to_numpy().T


def model_arrays(panel, regressors, lost=0):
    """y (unit, period) and X (unit, period, regressor), for regressors given as (name, lag)."""
    X = np.stack([wide(panel, name, lag) for name, lag in regressors], axis=-1)
    return wide(panel, "y")[:, lost:], X[:, lost:]


def annihilator(columns):
    """M_A, which projects off the columns of A."""
    return np.eye(len(columns)) - columns @ pinv(columns, rcond=1e-10)


def less_effects(values, effects):
    """Residuals of (unit, period, ...) values on dummies, over the cells that are not NaN."""
    N, T = values.shape[:2]
    seen = ~np.isnan(values).reshape(N, T, -1).any(axis=-1)
    unit, period = np.nonzero(seen)
    dummies = [np.zeros((len(unit), 1))]
    if effects in ("unit", "twoway"):
        dummies.append(np.eye(N)[unit])
    if effects in ("time", "twoway"):
        dummies.append(np.eye(T)[period])
    D = np.hstack(dummies)
    residuals = np.full(values.shape, np.nan)
    residuals[seen] = values[seen] - D @ (pinv(D, rcond=1e-10) @ values[seen])
    return residuals


def principal_components(table, count):
    """Loadings and factors of a (unit, period) table, with F'F / T = I."""
    T = table.shape[1]
    F = np.sqrt(T) * np.linalg.svd(table).Vh[:count].T
    return table @ F / T, F


def bartlett_weights(times, bandwidth):
    """The weight of each pair of periods."""
    distance = np.abs(np.subtract.outer(times, times))
    return np.maximum(1 - distance / (bandwidth + 1), 0)


def assert_equal(ours, literal, rtol=1e-7):
    """Equal up to rounding, on the scale of the largest entry."""
    literal = np.asarray(literal, dtype=float)
    np.testing.assert_allclose(ours, literal, rtol=0, atol=rtol * np.nanmax(np.abs(literal)))
