"""Online Heavy Ball Kaczmarz: streaming linear regression for scikit-learn."""

from ._curve import convergence_curve
from ._regressor import OHBKRegressor
from ._search import MomentumSearchCV
from ._solver.errors import DivergenceError

__all__ = ["DivergenceError", "MomentumSearchCV", "OHBKRegressor", "convergence_curve"]
__version__ = "0.1.0"
