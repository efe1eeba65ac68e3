"""Learning raw tables. Pickles name the module `regressor`."""

from .regressor import TableRegressor

__all__ = ["TableRegressor"]
