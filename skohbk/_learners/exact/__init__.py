"""Least squares from a summary of all the rows."""

from .learner import Exact, Summarising

__all__ = ["Exact", "Summarising"]
