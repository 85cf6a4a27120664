"""Run every legible main-text figure of the four papers; write the replication page's data."""

import argparse
from pathlib import Path

from panelnb.simulation.paper_tables import KEYS, published_figures, run_figures

GUIDE = Path(__file__).resolve().parents[1] / "guide"


def write(figures, name):
    table = figures.dropna(subset="ours")[[*KEYS, "ours", "error", "fits"]]
    table.to_csv(GUIDE / name, index=False, float_format="%.5g")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", help="a folder for finished cells, from which a run resumes")
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--workers", type=int, default=1)
    options = vars(parser.parse_args())
    figures = published_figures().dropna(subset="published")
    figures = figures[figures["table"].str.isdigit()]
    write(run_figures(figures, **options), "replication.csv")
    printed = run_figures(figures.query("paper == 'peng'"), as_printed=True, **options)
    write(printed, "replication_as_printed.csv")


if __name__ == "__main__":
    main()
