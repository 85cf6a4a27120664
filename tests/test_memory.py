"""A fit's memory stays a small multiple of its frame, in wide and in long panels."""

import tracemalloc
from functools import partial

import pytest

import panelnb as pn
from panelnb.simulation.factor_panels import factor_panel

STATIC, DYNAMIC = "y ~ x1 + x2 + x3", "y ~ L(y) + x1 + x2"
FITS = [
    *(partial(estimator, STATIC) for estimator in (pn.fe, pn.mg, pn.ccemg)),
    partial(pn.ccep, DYNAMIC, correction="analytic"),
    partial(pn.ife, STATIC, factors=2, correction="bai"),
    partial(pn.iv2, DYNAMIC),
    partial(pn.ivmg, DYNAMIC),
    partial(pn.ipc, STATIC),
]


@pytest.fixture(scope="module", params=[(3000, 50), (30, 3000)])
def frame(request):
    return factor_panel(*request.param, rho=0.4, beta=(1, 0.5, 0.3)).frame.drop(columns="z")


@pytest.mark.parametrize("fit", FITS, ids=lambda fit: fit.func.__name__)
def test_peak_memory_is_under_six_frames(fit, frame):
    # One matrix of all pairs along the longer side would take ten frames or more.
    tracemalloc.start()
    fit(pn.Panel(frame, "unit", "time"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * frame.memory_usage().sum()
