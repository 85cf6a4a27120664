"""The runs that wrote the folders of stores.zip. Each takes `store` and gives a table."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import stats

import panelnb as pn
from panelnb.simulation.factor_panels import factor_panel, with_holes

NAMES = ["fe", "mg", "iv2", "ivmg", "ccep", "ccemg", "ife", "ipc", "ccepbc", "ifebc"]


def normal(rng, shape):
    return rng.normal(size=shape)


def heavy(rng, shape, df=5):
    return rng.standard_t(df, shape)


def own_design(seed, shock=normal, **ignored):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(12, 6))
    error = shock.rvs(x.shape, rng) if hasattr(shock, "rvs") else shock(rng, x.shape)
    return pn.Draw({"y": x + error, "x": x}, "y ~ x", {"x": 1.0})


def unbalanced(seed):
    return pn.Draw(with_holes(factor_panel(30, 25, seed=seed), seed), "y ~ x1 + x2", {"x1": 1.0})


def own_estimator(formula, panel):
    return pn.fe(formula, panel, effects="unit")


@cache
def cached_estimator(formula, panel):
    return pn.fe(formula, panel, effects="time")


@dataclass
class Shrunk:
    share: float

    def __call__(self, formula, panel):
        return pn.Estimates(self.share * pn.fe(formula, panel).params)


def simulate(design, estimators, **settings):
    return lambda store: (
        pn.monte_carlo(design, estimators, replications=3, store=store, **settings).estimates
    )


def stress(store, estimators=None):
    draw = pn.designs.de_vos(30, 25, rho=0.4)
    fit = pn.ccep(draw.formula, draw.panel, correction="analytic")
    return pn.stress_test(fit, estimators, replications=3, store=store).estimates


def table(paper, number, **chosen):
    return lambda store: pn.replicate_table(paper, number, replications=3, store=store, **chosen)


OWN = {
    "Function": own_estimator,
    "Lambda": lambda panel: pn.fe("y ~ x", panel),
    "Cached": cached_estimator,
    "Object": Shrunk(0.9),
    "Method": Shrunk(0.8).__call__,
}
PLAIN = [None, True, 3, 0.5, np.int64(7), float("nan"), "text", (1, (2.5, "a")), {"b": 1, 2: None}]
LAMBDAS = [lambda rng, shape: rng.normal(size=shape), lambda rng, shape: rng.random(shape)]
RUNS = {
    "named": simulate("cui", NAMES, n_units=30, n_periods=25),
    "named_dynamic": simulate("de_vos", NAMES, n_units=30, n_periods=25),
    "partial": simulate(
        partial(pn.designs.cui, 20),
        {"IFE": partial(pn.ife, factors=2), "FE": partial(pn.fe, "y ~ x1 + x2", effects="unit")},
        n_periods=[10, 12],
    ),
    "own": simulate(own_design, OWN),
    "default_with_holes": simulate(unbalanced, None),
    "plain_settings": simulate(own_design, "fe", anything=PLAIN),
    "function_setting": simulate(own_design, "fe", shock=[normal, heavy, partial(heavy, df=3)]),
    "lambda_setting": simulate(own_design, "fe", shock=LAMBDAS),
    "scipy_setting": simulate(own_design, "fe", shock=[stats.norm(0, 1), stats.norm(0, 2)]),
    "stress_test": stress,
    "stress_test_named": partial(stress, estimators=["fe", "ccep"]),
    "cui_table": table("cui", 2, block="b", n_units=50, n_periods=25),
    "de_vos_table": table("de_vos", 1, n_units=25, n_periods=10, estimators="CCEP"),
    "norkute_table": table("norkute", 1, n_units=25, n_periods=25),
    "peng_table": table("peng", 1, n_units=40, n_periods=40),
}
