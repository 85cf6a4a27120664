"""Time the fits, the report and the peers, and write the performance page's data."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from benchmark_peers import PEERS, best_time
from threadpoolctl import threadpool_limits

import panelnb as pn
from panelnb.simulation.factor_panels import factor_panel

HERE = Path(__file__).resolve().parent
SIZES = {"small": (50, 30), "usual": (200, 50), "large": (2000, 100)}
SHAPES = {"balanced": False, "unbalanced": True}
STATIC, DYNAMIC = "y ~ x1 + x2", "y ~ L(y) + x1 + x2"


def spatial_iv2(formula, panel):
    """IV2 with a spatial lag, for units on a ring."""
    units = np.asarray(panel.units)
    neighbours = np.append(np.roll(units, 1), np.roll(units, -1))
    ring = pd.DataFrame({"unit": np.tile(units, 2), "neighbour": neighbours})
    return pn.iv2(f"{formula} + W(y)", panel, spatial_weights=ring)


# Each fit, and the coefficient of the lagged outcome in its data.
FITS = {
    "fe": (partial(pn.fe, STATIC), 0),
    "mg": (partial(pn.mg, STATIC), 0),
    "ccemg": (partial(pn.ccemg, STATIC), 0),
    "ccep, analytic correction": (partial(pn.ccep, DYNAMIC, correction="analytic"), 0.6),
    "csardl": (partial(pn.csardl, STATIC), 0.6),
    "csdl": (partial(pn.csdl, STATIC), 0.6),
    "pmg": (partial(pn.pmg, STATIC), 0.6),
    "ife": (partial(pn.ife, STATIC), 0),
    "ife, weak factors": (partial(pn.ife, STATIC, factors=3, correction="weak-factors"), 0),
    "ipc": (partial(pn.ipc, STATIC), 0),
    "iv2": (partial(pn.iv2, DYNAMIC), 0.6),
    "iv2, spatial lag": (partial(spatial_iv2, DYNAMIC), 0.6),
    "ivmg": (partial(pn.ivmg, DYNAMIC), 0.6),
    "dynamic_ife": (partial(pn.dynamic_ife, DYNAMIC), 0.6),
    "recommend": (partial(pn.recommend, STATIC), 0),
}
BALANCED_ONLY = ["ife, weak factors", "iv2, spatial lag"]
RESAMPLED = {
    "iv2, leave-out": ("iv2", {"cov": "leave-out"}),
    "ife, leave-out": ("ife", {"cov": "leave-out"}),
    "iv2, 99 draws": ("iv2", {"cov": "bootstrap", "draws": 99}),
    "ccep, 99 draws": ("ccep, analytic correction", {"cov": "bootstrap", "draws": 99}),
}
BESIDE_PEERS = {
    "fe": pn.fe,
    "mg": pn.mg,
    "ccemg": pn.ccemg,
    "ccep": pn.ccep,
    "ife": partial(pn.ife, factors=2),
}
AGREEMENT = {"ife": 1e-4}  # an iterative peer stops early; the others must agree to 1e-7


def run(fit, frame, **options):
    """From a frame to a result."""
    return fit(pn.Panel(frame, "unit", "time"), **options)


def one_pass(frame, N, T):
    """Scatter three columns into an array, and form one product of the array with itself."""
    unit = frame["unit"].to_numpy() - 1
    period = frame["time"].to_numpy() - 1
    array = np.zeros((N, 3, T))
    for place, column in enumerate(["y", "x1", "x2"]):
        array[unit, place, period] = frame[column].to_numpy()
    return array.reshape(N, -1).T @ array.reshape(N, -1)


def fits_on(N, T, missing=False):
    """Each fit as a call without arguments, and the static frame."""
    frames = {
        rho: pn.designs.applied(N, T, rho=rho, missing=missing).panel.frame for rho in (0, 0.6)
    }
    names = [name for name in FITS if not (missing and name in BALANCED_ONLY)]
    calls = {name: partial(run, FITS[name][0], frames[FITS[name][1]]) for name in names}
    return calls, frames[0]


def timed(calls, rounds=5):
    """Each call's least time. The calls take turns, so that a slow spell cannot skew a ratio."""
    times = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            started = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - started)
    return {name: min(taken) for name, taken in times.items()}


def report_time(N, T, missing):
    """The default report on the dynamic model, from a CSV file."""
    frame = pn.designs.applied(N, T, rho=0.6, missing=missing).panel.frame
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(file := Path(folder, "panel.csv"), index=False)
        model = {"unit": "unit", "time": "time", "formula": DYNAMIC}
        return best_time(partial(pn.report, file, output=Path(folder, "report.html"), **model))


def size(N, T, with_reports):
    calls = {}
    for shape, missing in SHAPES.items():
        fits, _ = fits_on(N, T, missing)
        calls |= {(shape, name): call for name, call in fits.items()}
    times = {"N": N, "T": T, "report": {}}
    for (shape, name), seconds in timed(calls).items():
        times.setdefault(shape, {})[name] = seconds
    if with_reports:
        times["report"] = {shape: report_time(N, T, missing) for shape, missing in SHAPES.items()}
    return times


def peak_memory(call):
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def details(N, T):
    """One pass, resampling, memory and the reading of a file, on a balanced panel."""
    calls, frame = fits_on(N, T)
    resampled = {name: partial(calls[fit], **more) for name, (fit, more) in RESAMPLED.items()}
    frame_bytes = frame.memory_usage(index=False).sum()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "panel.csv")
        frame.to_csv(file, index=False)
        ours = partial(pn.read_panel, file, unit="unit", time="time")
        reading = timed({"ours": ours, "pandas": partial(pd.read_csv, file)})
    return {
        "one pass": best_time(partial(one_pass, frame, N, T)),
        "resampled": timed(resampled),
        "memory": {name: peak_memory(calls[name]) / frame_bytes for name in ("fe", "ife", "iv2")},
        "reading": reading,
    }


def peers(N, T, wanted, limit):
    """Each peer's time, if its estimates agree with ours; otherwise why there is none."""
    frame = factor_panel(N, T, rho=0, beta=(1, 0.5, 0.3)).frame.drop(columns="z")
    libraries = ["OMP", "OPENBLAS", "NUMBA", "RAYON"]
    one_thread = os.environ | {f"{library}_NUM_THREADS": "1" for library in libraries}
    rows = []
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        frame.to_csv(file := Path(folder, "panel.csv"), index=False)
        for fit, peer in [(name, peer) for name, own in wanted.items() for peer in own]:
            rows.append(row := {"N": N, "T": T, "fit": fit, "peer": peer})
            command = [sys.executable, HERE / "benchmark_peers.py", peer, fit, file]
            try:
                done = subprocess.run(
                    command, capture_output=True, text=True, timeout=limit, env=one_thread
                )
            except subprocess.TimeoutExpired:
                row["problem"] = f"did not finish in {limit} s"
                continue
            if done.returncode:
                row["problem"] = "not installed, or failed"
                print(peer, done.stderr[-400:], file=sys.stderr)
                continue
            found = json.loads(done.stdout.splitlines()[-1])
            call = partial(run, partial(BESIDE_PEERS[fit], "y ~ x1 + x2 + x3"), frame)
            ours = call().params[["x1", "x2", "x3"]]
            row |= {"version": found["version"], "gap": np.abs(ours - found["estimates"]).max()}
            if row["gap"] > AGREEMENT.get(fit, 1e-7):
                row["problem"] = "the estimates differ"
            else:
                row |= {"seconds": found["seconds"], "ours": best_time(call)}
    return rows


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    software = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas"))
    return (
        f"{next(names, platform.machine())}, {os.cpu_count()} cores; "
        f"{platform.system()}, Python {platform.python_version()}, {software}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=HERE.parent / "guide/performance.json")
    parser.add_argument("--quick", action="store_true", help="tiny panels, to check that it runs")
    arguments = parser.parse_args()
    sizes = {"small": (40, 25)} if arguments.quick else SIZES
    *_, largest = sizes.values()
    wanted = {"fe": ["linearmodels"]} if arguments.quick else PEERS
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        results = {
            "format": 2,
            "hardware": hardware(),
            "sizes": {name: size(*shape, not arguments.quick) for name, shape in sizes.items()},
            "details": details(*largest),
            "peers": peers(*largest, wanted, 300),
        }
    rounded = json.loads(json.dumps(results), parse_float=lambda text: float(f"{float(text):.4g}"))
    arguments.output.write_text(json.dumps(rounded, indent=1) + "\n")
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
