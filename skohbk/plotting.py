"""Displays for convergence curves and momentum searches. They need the extra "plot"."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

try:
    import matplotlib.pyplot as plt
except ImportError as error:
    raise ImportError(
        "skohbk.plotting needs matplotlib. Install the extra skohbk[plot]: in a clone, "
        'run pip install ".[plot]".'
    ) from error

__all__ = ["ConvergenceDisplay", "MomentumSearchDisplay"]

_AXIS_LABELS = {"error": "Relative error", "residual": "Residual (root mean square)"}


def _axes(ax: Any) -> Any:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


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
        ax = self.ax_ = _axes(ax)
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


class MomentumSearchDisplay:
    """Score against `beta`, with the range over folds and the winner marked.

    Scores that are all negative, as negated errors are, are drawn as errors on a log
    axis. A streamed search has no folds, and so no band. With a `param_grid`, the
    other parameters are held at the winner's values. If all betas share a rank, the
    legend says that beta makes no difference.

    Parameters
    ----------
    cv_results : dict
        The ``cv_results_`` of a fitted `MomentumSearchCV`.
    score_name : str, default="Score"
        Label of the vertical axis.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    line_, band_, winner_ : matplotlib artists
        The mean scores, their range (or None), and the winner's mark.

    Examples
    --------
    >>> from skohbk import MomentumSearchCV
    >>> from skohbk.datasets import stream_gaussian
    >>> from skohbk.plotting import MomentumSearchDisplay
    >>> X, y = next(stream_gaussian(range(40), batch_size=1000, random_state=0))
    >>> search = MomentumSearchCV(random_state=0).fit(X, y)
    >>> MomentumSearchDisplay.from_estimator(search).ax_.get_xlabel()
    'beta'
    """

    def __init__(self, cv_results: dict[str, Any], score_name: str = "Score") -> None:
        self.cv_results = cv_results
        self.score_name = score_name

    @classmethod
    def from_estimator(cls, search: Any, *, ax: Any = None, **line_kw: Any) -> Self:
        """Draw a fitted `MomentumSearchCV`, as `plot` does, and return the display."""
        check_is_fitted(search, "cv_results_")
        name = search.scoring if isinstance(search.scoring, str) else "score"
        if "split0_test_score" not in search.cv_results_:
            name = "neg_recent_absolute_error"
        elif search.scoring is None:
            name = "neg_root_mean_squared_error"
        name = name.replace("neg_", "negative_").replace("_", " ").capitalize()
        return cls(search.cv_results_, name).plot(ax, **line_kw)

    def plot(self, ax: Any = None, **line_kw: Any) -> Self:
        """Draw the scores.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; a new figure by default.
        **line_kw
            Passed to ``Axes.plot``.

        Returns
        -------
        display : MomentumSearchDisplay
        """
        results, name = _beside_winner(self.cv_results), self.score_name
        betas = [next(iter(params.values())) for params in results["params"]]
        places = np.array([np.nan if beta == "adaptive" else beta for beta in betas])
        means, diverged = results["mean_test_score"], results["diverged"]
        folds = np.array([results[key] for key in results if key.startswith("split")])
        ax = self.ax_ = _axes(ax)
        self.figure_, self.band_ = ax.figure, None
        if name.startswith("Negative ") and (means[~diverged] < 0).all():
            means, folds, name = -means, -folds, name.split(" ", 1)[1].capitalize()
            ax.set_yscale("log")
        ax.set(xlabel="beta", ylabel=name)

        order = np.argsort(places)
        style = {"marker": "o", "label": "mean over folds" if folds.size else None}
        [self.line_] = ax.plot(places[order], means[order], **style | line_kw)
        if folds.size:
            spread = np.where(diverged, np.nan, [folds.min(axis=0), folds.max(axis=0)])
            style = {"color": self.line_.get_color(), "label": "range over folds"}
            self.band_ = ax.fill_between(
                places[order], *spread[:, order], alpha=0.2, linewidth=0, **style
            )
        for mean in means[np.isnan(places) & ~diverged]:
            ax.axhline(mean, color="gray", linestyle="--", label="adaptive")
        if diverged.any():
            top = np.full(diverged.sum(), 0.97)
            frame = ax.get_xaxis_transform()
            ax.plot(places[diverged], top, "rx", transform=frame, label="diverged")
        ranks = results["rank_test_score"][~diverged]
        if ranks.size > 1 and (ranks == 1).all():
            self._mark_tie(results, means[~diverged])
        else:
            self._mark_winner(results, betas, means)
        ax.legend()
        return self

    def _mark_tie(self, results: dict[str, Any], means: Any) -> None:
        label = _with_others("beta makes no difference", results["params"][0])
        level = np.median(means)
        self.winner_ = self.ax_.axhline(
            level, zorder=1, linewidth=4, color="tab:orange", label=label
        )
        # Left to itself, the axis would magnify rounding errors into a curve.
        self.ax_.update_datalim([(0, 0.9 * level), (0, 1.1 * level)], updatex=False)
        self.ax_.autoscale_view()

    def _mark_winner(
        self, results: dict[str, Any], betas: list[Any], means: Any
    ) -> None:
        best = results["rank_test_score"].argmin()
        label = _with_others(f"best: {betas[best]}", results["params"][best])
        if np.isfinite(results["rows_to_converge"][best]):
            label += " (first to converge)"
        style = {"color": "tab:orange", "label": label}
        if betas[best] == "adaptive":
            self.winner_ = self.ax_.axhline(means[best], zorder=1, linewidth=4, **style)
        else:
            [self.winner_] = self.ax_.plot(
                betas[best], means[best], "*", ms=16, **style
            )


def _with_others(label: str, params: dict[str, Any]) -> str:
    """Add a candidate's parameters to a label, but for beta, which is first."""
    others = list(params.items())[1:]
    return ", ".join([label, *(f"{name}={value}" for name, value in others)])


def _beside_winner(results: dict[str, Any]) -> dict[str, Any]:
    """Keep the candidates that differ from the winner only in beta, which is first."""
    others = [repr(list(params.items())[1:]) for params in results["params"]]
    winner = others[results["rank_test_score"].argmin()]
    kept = [k for k, values in enumerate(others) if values == winner]
    return {
        name: np.array([column[k] for k in kept])
        for name, column in results.items()
        if not name.startswith("param_")
    }
