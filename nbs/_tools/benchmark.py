"""Time every fit against a floor and beside the peers; write the performance page's data."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from benchmark_peers import PEERS, best_time
from threadpoolctl import threadpool_limits

import panelnb as pn
from panelnb.data.temperature import growth_panel
from panelnb.simulation.factor_panels import factor_panel

HERE = Path(__file__).resolve().parent
STATIC, DYNAMIC = "y ~ x1 + x2 + x3", "y ~ L(y) + x1 + x2"
FITS = {
    "fe": partial(pn.fe, STATIC),
    "mg": partial(pn.mg, STATIC),
    "ccemg": partial(pn.ccemg, STATIC),
    "ccepbc": partial(pn.ccep, DYNAMIC, correction="analytic"),
    "ife": partial(pn.ife, STATIC, factors=2, correction="bai"),
    "iv2": partial(pn.iv2, DYNAMIC, instrument_lags=2),
    "ivmg": partial(pn.ivmg, DYNAMIC, instrument_lags=2),
    "ipc": partial(pn.ipc, STATIC, max_factors=10),
}
AGREEMENT = {"ife": 1e-4}  # an iterative peer stops early; the others must agree to 1e-7


def frames(N, T, holes=0.0):
    """Each fit's frame: unit, time, the outcome and three more columns."""
    kept = np.random.default_rng(0).random(N * T) >= holes
    static, dynamic = (
        factor_panel(N, T, rho=rho, beta=(1, 0.5, 0.3 * (not rho))).frame.drop(columns="z")[kept]
        for rho in (0, 0.5)
    )
    return {name: dynamic if fit.args == (DYNAMIC,) else static for name, fit in FITS.items()}


def run(name, frame, **options):
    """From a frame and a formula to standard errors."""
    return FITS[name](pn.Panel(frame, "unit", "time"), **options).std_errors


def floor(frame, N, T):
    """Scatter four columns into an array, and form one Gram product."""
    unit, period, array = (
        frame["unit"].to_numpy() - 1,
        frame["time"].to_numpy() - 1,
        np.zeros((N, 4, T)),
    )
    for place, column in enumerate(["y", "x1", "x2", "x3"]):
        array[unit, place, period] = frame[column].to_numpy()
    return array.reshape(N, -1).T @ array.reshape(N, -1)


def interleaved(calls, rounds):
    """Each call's best time. Taking turns lets a slow spell of the machine hit them all."""
    turns = [{name: best_time(call, 2, 0.5) for name, call in calls.items()} for _ in range(rounds)]
    return {name: min(turn[name] for turn in turns) for name in calls}


def peak_memory(name, frame):
    """The most memory that a fit allocates, as a multiple of its frame's."""
    tracemalloc.start()
    run(name, frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / frame.memory_usage(index=False).sum()


def size(N, T, rounds):
    data = frames(N, T)
    calls = {name: partial(run, name, frame) for name, frame in data.items()}
    if T <= N:
        calls["floor"] = partial(floor, data["fe"], N, T)
    memory = {name: peak_memory(name, frame) for name, frame in data.items()}
    return {"N": N, "T": T, "seconds": interleaved(calls, rounds), "memory": memory}


def holes(N, T):
    """The time with a tenth of the rows missing, over the balanced time."""
    both, ratios = (frames(N, T, 0.1), frames(N, T)), {}
    for name in FITS:
        options = {"correction": None} if name == "ife" else {}  # it is refused with holes
        calls = {i: partial(run, name, data[name], **options) for i, data in enumerate(both)}
        ratios[name] = np.divide(*interleaved(calls, 2).values())
    return ratios


def bootstrap():
    """999 draws on the temperature data, in single fits."""
    formula = "g ~ L(g) + L(rich_temp, [0, 1]) + L(poor_temp, [0, 1])"
    fit = partial(
        pn.ccep, formula, growth_panel("1983-2003"), average_lags=1, correction="analytic"
    )
    calls = {"draws": partial(fit, cov="bootstrap", draws=999), "one": fit}
    return np.divide(*interleaved(calls, 5).values())


def reading(N, T, rounds):
    """The time and the peak memory of read_panel and of pandas.read_csv, on two CSV files."""
    plain = frames(N, T)["fe"]
    quarters = pd.period_range("1990Q1", periods=T + 1, freq="Q").astype(str)
    labelled = plain.round(3).assign(
        unit="firm " + plain["unit"].astype(str), time=quarters[plain["time"]]
    )
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "panel.csv")
        calls = {
            "ours": partial(pn.read_panel, file, unit="unit", time="time"),
            "pandas": partial(pd.read_csv, file),
        }
        for name, frame in {"numbers": plain, "labels": labelled}.items():
            frame.to_csv(file, index=False)
            seconds = interleaved(calls, rounds)
            memory = {reader: resident_peak(reader, file) for reader in calls}
            results[name] = {"rows": len(frame), "seconds": seconds, "bytes": memory}
    return results


READ_ONCE = """
import sys, pandas, panelnb
def peak():
    return next(1024 * int(s.split()[1]) for s in open("/proc/self/status") if "VmHWM" in s)
before = peak()
if sys.argv[1] == "pandas":
    pandas.read_csv(sys.argv[2])
else:
    panelnb.read_panel(sys.argv[2], unit="unit", time="time")
print(peak() - before)
"""


def resident_peak(reader, file):
    """The bytes that one reading adds to a fresh process. tracemalloc would miss Arrow's text."""
    if sys.platform != "linux":
        return None
    return int(subprocess.check_output([sys.executable, "-c", READ_ONCE, reader, file]))


def peers(N, T, wanted, limit):
    """Each peer's time, if its estimates agree with ours; otherwise why there is none."""
    frame, rows = frames(N, T)["fe"], []
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(file := Path(folder, "panel.csv"), index=False)
        for fit, peer in [(name, peer) for name, own in wanted.items() for peer in own]:
            rows.append(row := {"N": N, "T": T, "fit": fit, "peer": peer})
            command = [sys.executable, HERE / "benchmark_peers.py", peer, fit, file]
            try:
                done = subprocess.run(command, capture_output=True, text=True, timeout=limit)
            except subprocess.TimeoutExpired:
                row["problem"] = f"did not finish in {limit} s"
                continue
            if done.returncode:
                row["problem"] = "not installed, or failed"
                print(peer, done.stderr[-400:], file=sys.stderr)
                continue
            found, panel = json.loads(done.stdout.splitlines()[-1]), pn.Panel(frame, "unit", "time")
            ours = FITS[fit](panel, **{"correction": None} if fit == "ife" else {}).params
            row |= {"version": found["version"], "gap": np.abs(ours - found["estimates"]).max()}
            if row["gap"] > AGREEMENT.get(fit, 1e-7):
                row["problem"] = "the estimates differ"
            else:
                row |= {"seconds": found["seconds"], "ours": best_time(partial(run, fit, frame))}
    return rows


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    software = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas"))
    return (
        f"{next(names, platform.machine())}, {os.cpu_count()} cores, one BLAS thread; "
        f"{platform.system()}, Python {platform.python_version()}, {software}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=HERE.parent / "guide/performance.json")
    parser.add_argument("--quick", action="store_true", help="tiny panels, to check that it runs")
    parser.add_argument("--reading", action="store_true", help="renew only the reading of files")
    arguments = parser.parse_args()
    os.environ.update(
        dict.fromkeys(
            ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"],
            "1",
        )
    )
    with threadpool_limits(1):
        if arguments.reading:
            results = json.loads(arguments.output.read_text())
            results["reading"] = reading(20_000, 100, 3)
        elif arguments.quick:
            results = {
                "sizes": [size(60, 30, 1)],
                "peers": peers(60, 30, {"fe": ["linearmodels"]}, 120),
            }
        else:
            shapes = [(200, 50, 5), (200, 100, 3), (2000, 100, 5), (20_000, 100, 2), (50, 5000, 1)]
            results = {"sizes": [size(*shape) for shape in shapes], "holes": holes(2000, 100)}
            results["bootstrap"] = bootstrap()
            results["reading"] = reading(20_000, 100, 3)
            results["peers"] = peers(200, 50, {"fe": ["pyfixest"]}, 120) + peers(
                2000, 100, PEERS, 120
            )
    results = {"format": 1, "hardware": hardware(), **results}
    rounded = json.loads(json.dumps(results), parse_float=lambda text: float(f"{float(text):.4g}"))
    arguments.output.write_text(json.dumps(rounded, indent=1) + "\n")
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
