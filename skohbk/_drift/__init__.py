"""Following a signal that changes. Pickles name the module `regressor`."""

from .regressor import DriftRegressor

__all__ = ["DriftRegressor"]
