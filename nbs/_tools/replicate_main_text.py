"""Run every legible main-text figure of the four papers; write the replication page's data."""

import argparse
from pathlib import Path

import pandas as pd

from panelnb.simulation.paper_tables import KEYS, published_figures, run_figures

OUTPUT = Path(__file__).resolve().parents[1] / "guide/replication.csv"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", help="a folder for finished cells, from which a run resumes")
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--workers", type=int, default=1)
    options = vars(parser.parse_args())
    figures = published_figures().dropna(subset="published")
    figures = figures[figures["table"].str.isdigit()]
    # The bootstrap of FLSbc is the slowest part by far, so it has its own cells, and comes last.
    last = (
        (figures["estimator"] == "FLSbc") & (figures["statistic"] == "size") & (figures["N"] <= 100)
    )
    done = []
    for part in (
        figures[~last & (figures["estimator"] != "FLSbc")],
        figures[~last & (figures["estimator"] == "FLSbc")],
        figures[last],
    ):
        done.append(run_figures(part, **options).dropna(subset="ours"))
        table = pd.concat(done).sort_index()[[*KEYS, "ours", "error", "fits"]]
        table.to_csv(OUTPUT, index=False, float_format="%.5g")


if __name__ == "__main__":
    main()
