"""Online Heavy Ball Kaczmarz: streaming linear regression for scikit-learn."""

from ._backtest import backtest
from ._base import jit as _jit  # noqa: F401 (the tests turn on its checks)
from ._base.errors import DivergenceError
from ._curve import convergence_curve
from ._drift import DriftRegressor
from ._pipeline import StreamingPipeline
from ._recovery import OHBKRecovery
from ._regressor import OHBKRegressor
from ._robust import RobustErrors
from ._search import MomentumSearchCV
from ._table import TableRegressor

__all__ = [
    "DivergenceError",
    "DriftRegressor",
    "MomentumSearchCV",
    "OHBKRecovery",
    "OHBKRegressor",
    "RobustErrors",
    "StreamingPipeline",
    "TableRegressor",
    "backtest",
    "convergence_curve",
]
__version__ = "0.7.0"  # the middle number is that of the saved format
