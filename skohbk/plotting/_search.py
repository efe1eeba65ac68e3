"""Draw the results of a `MomentumSearchCV`."""

from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
from sklearn.utils.validation import check_is_fitted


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
        ax = self.ax_ = ax or plt.subplots(layout="constrained")[1]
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
        style: dict[str, Any] = {"color": "tab:orange", "label": label}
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
