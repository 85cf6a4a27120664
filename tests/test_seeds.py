"""A simulation gives the same numbers on any workers, in any process, with any kind of setting."""

import json
import os
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from released.stores import heavy, normal, own_design
from scipy import stats

import panelnb as pn
from panelnb.simulation.labels import label

run = partial(pn.monte_carlo, own_design, "fe", replications=2)


def seeds(**settings):
    def report(draw):
        return pn.Estimates(draw.truth, measures={"seed": draw.seed})

    done = pn.monte_carlo(own_design, {"Seed": report}, replications=2, **settings)
    return done.rates.rate.tolist()


SCRIPT = """
import sys
from functools import partial
import numpy as np
from scipy import stats
import panelnb as pn

if sys.argv[2] == "more":
    normal = "an unrelated global that has the name of a method"

def light(rng, shape):
    return rng.normal(size=shape)

def heavy(rng, shape, df):
    return rng.standard_t(df, shape)

class Uniform:
    def __call__(self, rng, shape):
        return rng.random(shape)

def design(shock, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(12, 6))
    if hasattr(shock, "rvs"):
        error = shock.rvs(size=x.shape, random_state=rng)
    else:
        error = shock(rng, x.shape)
    return pn.Draw({"y": x + error, "x": x}, "y ~ x", {"x": 1.0})

shocks = [light, partial(heavy, df=3), lambda rng, shape: rng.laplace(size=shape), Uniform()]
shocks += [stats.norm, stats.norm(0, 2), stats.t(5)]
done = pn.monte_carlo(design, "fe", replications=22, shock=shocks, workers=int(sys.argv[1]))
print(done.estimates[["shock", "estimate"]].to_json(orient="values", double_precision=15))
"""


@pytest.mark.slow
def test_functions_and_distributions_as_settings_give_the_same_numbers_everywhere():
    def script(workers, variables, hash_seed):
        command = [sys.executable, "-c", SCRIPT, workers, variables]
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return json.loads(subprocess.check_output(command, env=environment))

    first = script("1", "few", hash_seed="1")
    assert len({estimate for _, estimate in first}) == 7 * 22
    assert script("2", "few", hash_seed="2") == first
    assert script("1", "more", hash_seed="3") == first


def test_a_distribution_keeps_its_seeds_after_it_has_been_used():
    shock = stats.t(5)
    before = seeds(shock=shock)
    shock.rvs(10)
    assert seeds(shock=shock) == seeds(shock=stats.t(5)) == before


def test_each_named_setting_has_its_own_seeds_wherever_it_is_in_the_grid():
    values = [normal, heavy, partial(heavy, df=3), stats.t(5), stats.t(8), stats.t(5).rvs]
    values += [stats.t(8).rvs, pn.fe, pn.ife]
    found = seeds(anything=values)
    assert len(set(found)) == len(values)
    assert seeds(anything=values[::-1]) == found[::-1]


def test_settings_that_look_alike_are_scored_apart():
    shocks = [lambda rng, shape, scale=scale: scale * rng.normal(size=shape) for scale in (1, 3)]
    scores = run(shock=shocks).scores
    assert scores.shock.tolist() == ["<lambda>", "<lambda> #2"]
    # They share their seeds, so the second has exactly three times the errors.
    assert scores.rmse[1] == pytest.approx(3 * scores.rmse[0])


def test_a_repeated_value_is_one_cell():
    pd.testing.assert_frame_equal(run(k=[1, (2, 3), 1, (2, 3)]).scores, run(k=[1, (2, 3)]).scores)


@pytest.mark.parametrize(
    ("setting", "text"),
    [
        (stats.norm, "norm"),
        (stats.norm(0, scale=2), "norm(0, scale=2)"),
        (stats.t(5).rvs, "t(5).rvs"),
        (partial(heavy, df=3), "heavy(df=3)"),
        (np.vectorize(abs), "abs"),
        (np.array([0.1 + 0.2, 1]), "[0.3, 1.0]"),
        ({"b", "a"}, "{'a', 'b'}"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_label_reads_like_the_call_that_made_the_setting(setting, text):
    assert label(setting) == text
