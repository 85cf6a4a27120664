"""The calls whose results commit 4356084 froze. README.md says what each file here holds."""

import panelnb as pn
from panelnb.simulation.factor_panels import factor_panel, with_holes

STATIC, DYNAMIC = "y ~ x1 + x2", "y ~ L(y) + x1 + x2"
EFFECTS = ["twoway", "unit", "time", "none"]
DRAWN = {"cov": "bootstrap", "draws": 4, "seed": 3}
SETS = ["x2", pn.Instruments("z", lags=1, factors=1, factor_source=["x1", "x2"])]


def panels():
    whole = factor_panel(40, 44, rho=0.4, spread=0.1, seed=11)
    whole = whole.with_frame(whole.frame.eval("region = unit % 4\noil = sin(time)"))
    return {"balanced": whole, "holes": with_holes(whole, share=0.01)}


def each(estimator, formula, panel, **lists):
    """One call for each value of each option."""
    return [
        (estimator, formula, panel, {option: value})
        for option, values in lists.items()
        for value in values
    ]


def calls():
    """(estimator, formula, panel, options) for every variant."""
    found = []
    for panel in ("balanced", "holes"):
        found += each("fe", DYNAMIC, panel, effects=EFFECTS, cov=["robust", "iid"])
        found += each("fe", STATIC, panel, absorb=["region:time"])
        found += each("mg", DYNAMIC, panel, effects=EFFECTS, unidentified=["zero"])
        found += each("iv2", DYNAMIC, panel, step=["first", "second"], instruments=[SETS])
        found += each("iv2", STATIC, panel, factors_x=[0, "ic2"], factors_u=[1, "gr"])
        for name in ("iv2", "ivmg"):
            found += each(name, DYNAMIC, panel, effects=EFFECTS, instrument_lags=[1])
        for name in ("ccep", "ccemg"):
            found += each(name, DYNAMIC, panel, average_lags=[0, "auto"], trend=[True])
            found += each(name, STATIC, panel, extra_averages=["z"], observed_factors=["oil"])
            found += each(name, STATIC, panel, demean_averages=[True])
        found += each("ccep", STATIC, panel, cov=["nonparametric"])
        for options in ({}, {"cov": "pooled-variance"}, DRAWN):
            found.append(("ccep", DYNAMIC, panel, {"correction": "analytic", **options}))
        found.append(("ccep", "y ~ L(y, [1, 2]) + x1", panel, {"correction": "analytic"}))
        for cov in ("cluster", "robust", "iid"):
            found.append(("ife", DYNAMIC, panel, {"factors": 2, "cov": cov}))
        found.append(("ife", DYNAMIC, panel, {"max_factors": 3}))
        found.append(("ife", DYNAMIC, panel, {"factors": 2, "start": "ols", **DRAWN}))
        short = {"max_factors": 2, "effects": "twoway", "start": "ols"}
        for options in ({}, {"cov": "cluster"}, DRAWN):
            found.append(("ipc", DYNAMIC, panel, short | options))
        for name in ("fe", "mg", "iv2", "ivmg", "ccep", "ccemg"):
            found.append((name, DYNAMIC, panel, DRAWN))

    for name in ("iv2", "ivmg"):
        found += each(name, DYNAMIC, "balanced", standardize=[True], allow_zero_factors=[True])
    found += each("ivmg", DYNAMIC, "balanced", instruments=[SETS])
    found += each("ife", STATIC, "balanced", effects=EFFECTS, factors=[0, "ed"])
    found += each("ipc", STATIC, "balanced", effects=EFFECTS, group_rule=["reset", "trace", "ed"])
    corrections = {
        "ccep": ["one-factor", "jackknife", "recursive"],
        "ccemg": ["jackknife", "recursive"],
        "ife": ["bai", "moon-weidner", "jackknife"],
        "ipc": ["jackknife"],
    }
    for name, choices in corrections.items():
        few = {"max_factors": 3} if name in ("ife", "ipc") else {}
        for correction in choices:
            for options in ({}, DRAWN):
                found.append(
                    (name, DYNAMIC, "balanced", {"correction": correction} | few | options)
                )
    weidner = {"factors": 2, "correction": "moon-weidner", "bandwidth": 3}
    found.append(("ife", DYNAMIC, "balanced", weidner | {"constant_in_factors": False}))
    return {
        f"{name}({formula}, {panel}, {options})": (name, formula, panel, options)
        for name, formula, panel, options in found
    }


def figures(fit):
    """The numbers of a fit, and those of the diagnostics that read its fields."""
    found = {
        "params": fit.params.tolist(),
        "cov": fit.cov.to_numpy().ravel().tolist(),
        "sample": [fit.nobs, float((fit.resids**2).sum())],
        "cd_test": [pn.cd_test(fit).stat],
        "slope_test": [pn.slope_test(fit).stat],
    }
    if fit.unit_std_errors is not None:
        found["unit_std_errors"] = fit.unit_std_errors.mean().tolist()
    if fit.first_stage is not None:
        found["first_stage"] = fit.first_stage.f_stat.clip(upper=1e9).tolist()
    return found


PICKLED = {
    "fe": ("fe", STATIC, {"effects": "unit", "absorb": "region:time"}),
    "ols": ("fe", STATIC, {"effects": "none"}),
    "mg": ("mg", DYNAMIC, {}),
    "iv2": ("iv2", DYNAMIC, {"instruments": SETS, "factors_u": 2}),
    "ivmg": ("ivmg", DYNAMIC, {"instrument_lags": 1}),
    "ccep": ("ccep", DYNAMIC, {"correction": "analytic", **DRAWN}),
    "ccemg": ("ccemg", DYNAMIC, {"trend": True}),
    "ife": ("ife", STATIC, {"factors": 2, "correction": "bai"}),
    "ipc": ("ipc", STATIC, {"max_factors": 3}),
}


def small_panel():
    panel = factor_panel(20, 20, rho=0.4, seed=5)
    return panel.with_frame(panel.frame.eval("region = unit % 4"))
