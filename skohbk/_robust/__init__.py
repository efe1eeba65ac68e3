"""Robust standard errors, from a second pass. Pickles name the module `errors`."""

from .errors import RobustErrors

__all__ = ["RobustErrors"]
