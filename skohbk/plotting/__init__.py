"""Displays of convergence, searches and effects. They need the extra "plot"."""

try:
    import matplotlib.pyplot  # noqa: F401
except ImportError as error:
    raise ImportError(
        "skohbk.plotting needs matplotlib. Install the extra skohbk[plot]: in a clone, "
        'run pip install ".[plot]".'
    ) from error

from ._convergence import ConvergenceDisplay
from ._effects import EffectDisplay
from ._search import MomentumSearchDisplay

__all__ = ["ConvergenceDisplay", "EffectDisplay", "MomentumSearchDisplay"]
