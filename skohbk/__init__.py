"""Online Heavy Ball Kaczmarz: streaming linear regression for scikit-learn."""

from ._curve import convergence_curve
from ._errors import DivergenceError
from ._pipeline import StreamingPipeline
from ._recovery import OHBKRecovery
from ._regressor import OHBKRegressor
from ._search import MomentumSearchCV

__all__ = [
    "DivergenceError",
    "MomentumSearchCV",
    "OHBKRecovery",
    "OHBKRegressor",
    "StreamingPipeline",
    "convergence_curve",
]
__version__ = "0.3.0"
