from importlib.metadata import version

from .apps.explorer import explore
from .apps.report import report
from .apps.studies import study
from .data import datasets
from .data.errors import PanelError
from .data.files import read_panel
from .data.instruments import Instruments
from .data.panel import Panel
from .diagnostics.correlated_coefficients import crc_test
from .diagnostics.dependence import cd_test
from .diagnostics.number_of_factors import count_factors
from .diagnostics.slope_homogeneity import slope_test
from .diagnostics.specification_curve import specification_curve
from .estimators.cce import ccemg, ccep
from .estimators.defactored_iv import iv2
from .estimators.fixed_effects import fe
from .estimators.interactive_inference import ife
from .estimators.iterated_pc import ipc
from .estimators.iv_mean_group import ivmg
from .estimators.mean_group import mg
from .results.comparison import compare
from .results.hypotheses import HypothesisTest
from .results.result import Result

__version__ = version("panelnb")

__all__ = [
    "HypothesisTest",
    "Instruments",
    "Panel",
    "PanelError",
    "Result",
    "ccemg",
    "ccep",
    "cd_test",
    "compare",
    "count_factors",
    "crc_test",
    "datasets",
    "explore",
    "fe",
    "ife",
    "ipc",
    "iv2",
    "ivmg",
    "mg",
    "read_panel",
    "report",
    "slope_test",
    "specification_curve",
    "study",
]
