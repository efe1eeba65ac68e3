"""Draw the results of `convergence_curve`."""

from collections.abc import Mapping
from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

_AXIS_LABELS = {"error": "Relative error", "residual": "Residual (root mean square)"}


class ConvergenceDisplay:
    """Error or residual against rows seen, on a log axis.

    Several trials of one run are drawn as their median, between their quartiles.

    Parameters
    ----------
    curves : DataFrame, list of DataFrames, or dict of either
        Results of `skohbk.convergence_curve`: one run, its trials, or labelled runs.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    lines_, bands_ : list of matplotlib artists
        A line for each run, and a band for each that has several trials.

    Examples
    --------
    >>> from skohbk import OHBKRegressor, convergence_curve
    >>> from skohbk.datasets import stream_uniform
    >>> from skohbk.plotting import ConvergenceDisplay
    >>> stream = stream_uniform([1.0, 2.0], 300, random_state=0)
    >>> curve = convergence_curve(OHBKRegressor(), stream, every=10, verbose=0)
    >>> ConvergenceDisplay.from_curves({"defaults": curve}).ax_.get_yscale()
    'log'
    """

    def __init__(self, curves: Any) -> None:
        self.curves = curves

    @classmethod
    def from_curves(cls, curves: Any, *, ax: Any = None, **options: Any) -> Self:
        """Draw `curves`, with the options of `plot`, and return the display."""
        return cls(curves).plot(ax, **options)

    def plot(
        self, ax: Any = None, *, column: str | None = None, **line_kw: Any
    ) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; a new figure by default.
        column : {"error", "residual"}, optional
            What to draw: by default the error, if every curve has it.
        **line_kw
            Passed to ``Axes.plot``.

        Returns
        -------
        display : ConvergenceDisplay
        """
        runs = self.curves if isinstance(self.curves, Mapping) else {None: self.curves}
        runs = {
            label: [trials] if isinstance(trials, pd.DataFrame) else list(trials)
            for label, trials in runs.items()
        }
        if not runs or not all(runs.values()):
            raise ValueError("curves must hold at least one curve for each label.")
        curves = [curve for trials in runs.values() for curve in trials]
        shared = set.intersection(*map(set, curves))
        column = column or ("error" if "error" in shared else "residual")
        if column not in shared:
            raise ValueError(
                f"Some curve has no column {column!r}. For the error, pass signal to "
                "convergence_curve."
            )
        ax = self.ax_ = ax or plt.subplots(layout="constrained")[1]
        self.figure_, self.lines_, self.bands_ = ax.figure, [], []
        for label, trials in runs.items():
            rows, (low, median, high) = _quartiles(trials, column)
            if label is not None and np.isnan(median[-1]):
                label = f"{label} (diverged)"
            [line] = ax.plot(rows, median, **{"label": label} | line_kw)
            self.lines_.append(line)
            if len(trials) > 1:
                band = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
                self.bands_.append(ax.fill_between(rows, low, high, **band))
        ax.set(
            xlabel="Rows seen", ylabel=_AXIS_LABELS.get(column, column), yscale="log"
        )
        if None not in runs:
            ax.legend()
        return self


def _quartiles(trials: list[pd.DataFrame], column: str) -> tuple[Any, Any]:
    """Return the row counts and three quartiles, which are NaN where they diverged."""
    table = pd.concat([trial.set_index("rows")[column] for trial in trials], axis=1)
    table = table.sort_index().dropna(how="all")
    # A trial that has diverged must go on counting against the others.
    table = table.mask(np.isinf(table).cummax(), 1e300)
    table = table.interpolate("index", limit_area="inside")
    quartiles = table.quantile([0.25, 0.5, 0.75], axis=1).to_numpy()
    return table.index.to_numpy(), np.where(quartiles < 1e290, quartiles, np.nan)
