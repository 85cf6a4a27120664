"""Other packages' fits, each returning coefficients, for the benchmark.

Run as `benchmark_peers.py PEER FIT FILE`, it prints one peer's estimates and best time as JSON.
Each peer has its own process, so that a slow or broken one cannot spoil the others' times.
"""

import json
import subprocess
import sys
import time
from importlib.metadata import version

import numpy as np
import pandas as pd

TERMS = ["x1", "x2", "x3"]
PLM = """
suppressMessages(library(plm)); d <- read.csv(commandArgs(TRUE)[1]); best <- Inf; spent <- 0
f <- y ~ x1 + x2 + x3; index <- c("unit", "time")
for (i in 1:3) if (i < 3 || spent < 3) {
  took <- system.time({fit <- %s; v <- %s})[["elapsed"]]
  best <- min(best, took); spent <- spent + took
}
cat(as.character(packageVersion("plm")), best, format(coef(fit)[c("x1", "x2", "x3")], digits = 15))
"""
PLM_CALLS = {
    "fe": ('plm(f, d, index = index, effect = "twoways")', "vcovHC(fit)"),
    "mg": ('pmg(f, d, index = index, model = "mg")', "vcov(fit)"),
    "ccemg": ('pcce(f, d, index = index, model = "mg")', "vcov(fit)"),
    "ccep": ('pcce(f, d, index = index, model = "p")', "vcov(fit)"),
}


def pyfixest(frame, fit):
    import pyfixest

    result = pyfixest.feols("y ~ x1 + x2 + x3 | unit + time", frame, vcov={"CRV1": "unit"})
    result.se()
    return result.coef()[TERMS]


def linearmodels(frame, fit):
    from linearmodels import PanelOLS

    formula = "y ~ x1 + x2 + x3 + EntityEffects + TimeEffects"
    model = PanelOLS.from_formula(formula, frame.set_index(["unit", "time"]))
    result = model.fit(cov_type="clustered", cluster_entity=True)
    return (result.params + 0 * result.std_errors)[TERMS]


def pydcce(frame, fit):
    import pydcce

    model = {"mg": pydcce.MeanGroup, "ccemg": pydcce.CCE}[fit]
    estimates = model(frame, "y", TERMS, "unit", "time").fit().coefficients
    return [estimates[term] for term in TERMS]


def pyinteractivefixedeffects(frame, fit):
    """Two factors from one random start, without a correction or standard errors."""
    import bai2009

    data = frame[["y", *TERMS]]
    for key in ("unit", "time"):
        data = data - data.groupby(frame[key]).transform("mean")
    keys = (frame[[key]].to_numpy() for key in ("unit", "time"))
    model = bai2009.InteractiveFixedEffects(2)
    return model.fit(data[["y"]].to_numpy(), data[TERMS].to_numpy(), *keys)[0]


PYTHON_PEERS = {f.__name__: f for f in (pyfixest, linearmodels, pydcce, pyinteractivefixedeffects)}
PEERS = {
    "fe": ["pyfixest", "linearmodels", "plm"],
    "mg": ["pydcce", "plm"],
    "ccemg": ["pydcce", "plm"],
    "ccep": ["plm"],
    "ife": ["pyinteractivefixedeffects"],
}


def best_time(call, budget=3):
    """The least of three timings in seconds, or of two if those use up the budget."""
    times = []
    while len(times) < (3 if sum(times) < budget else 2):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)


def measure(peer, fit, file):
    if peer == "plm":
        command = ["Rscript", "-e", PLM % PLM_CALLS[fit], file]
        release, *numbers = subprocess.check_output(command, text=True).split()
        return {
            "version": release,
            "seconds": float(numbers[0]),
            "estimates": list(map(float, numbers[1:])),
        }
    frame, call = pd.read_csv(file), PYTHON_PEERS[peer]
    call(frame[frame["unit"] <= 20], fit)  # imports and compilation are not timed
    estimates = []
    seconds = best_time(lambda: estimates.append(np.ravel(call(frame, fit)).tolist()))
    return {"version": version(peer), "seconds": seconds, "estimates": estimates[-1]}


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
