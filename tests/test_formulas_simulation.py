"""The Monte Carlo standard errors of a simulation's scores, against literal formulas."""

import numpy as np
import pytest

import panelnb as pn


def test_the_standard_errors_of_bias_rmse_and_size():
    R = 30
    run = pn.monte_carlo("de_vos", ["ccep"], n_units=20, n_periods=12, replications=R)
    rows = run.estimates.query("term == 'x'")
    scores = run.scores.query("term == 'x'").iloc[0]
    errors = rows.estimate - rows.truth
    assert scores.bias_se == pytest.approx(errors.sem())
    # The delta method, for the root of the mean squared error.
    assert scores.rmse_se == pytest.approx((errors**2).sem() / (2 * scores.rmse))
    # Half a rejection is added, so that a rate of zero still has an error.
    rate = (scores["size"] * R + 0.5) / (R + 1)
    assert scores.size_se == pytest.approx(np.sqrt(rate * (1 - rate) / R))
