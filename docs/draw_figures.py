"""Redraw the paper's five figures, at its sizes and trial counts, into docs/figures."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import FormatStrFormatter

from skohbk import OHBKRegressor, convergence_curve, theory
from skohbk.datasets import stream_uniform, stream_wdbc
from skohbk.plotting import ConvergenceDisplay

BETAS = np.linspace(0, 0.6, 25)


def _model(beta: float, precondition: bool = False) -> OHBKRegressor:
    return OHBKRegressor(
        beta, fit_intercept=False, precondition=precondition, average=False
    )


def _trials(count: int, n_rows: int, n: int = 50, low: float = 0.0) -> Iterator[Any]:
    """Yield a Gaussian signal, and a batch of its U[low, 1] measurements, per trial."""
    for seed, signal in enumerate(np.random.default_rng(0).normal(size=(count, n))):
        stream = stream_uniform(
            signal, n_rows, low=low, batch_size=n_rows, random_state=seed
        )
        yield signal, list(stream)


def _curve(model: OHBKRegressor, signal: Any, stream: Any, every: int = 10**6) -> Any:
    return convergence_curve(model, stream, signal=signal, every=every, verbose=0)


def _errors(trials: Iterator[Any], settings: list[tuple[Any, ...]]) -> Any:
    """Return the final errors, with a row per trial and a column per setting."""
    return np.array(
        [
            [_curve(_model(*one), *trial)["error"].iloc[-1] for one in settings]
            for trial in trials
        ]
    )


def _band(ax: Any, places: Any, errors: Any, **style: Any) -> Any:
    low, median, high = np.quantile(errors, [0.25, 0.5, 0.75], axis=0)
    [line] = ax.plot(places, median, **style)
    ax.fill_between(places, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return median


def _convergence(ax: Any, trials: list[Any], betas: list[float], every: int) -> None:
    curves = {
        f"beta = {beta}": [_curve(_model(beta), *trial, every) for trial in trials]
        for beta in betas
    }
    ConvergenceDisplay.from_curves(curves, ax=ax)


def _uniform(figure: Any) -> None:
    ax = figure.subplots()
    _convergence(ax, list(_trials(10, 10_000)), [0.0, 0.2, 0.4, 0.6], every=100)
    ax.set_title("U[0, 1] rows, 50 features, 10 trials")


def _early_error(figure: Any) -> None:
    ax = figure.subplots()
    median = _band(ax, BETAS, _errors(_trials(100, 100), [(beta,) for beta in BETAS]))
    ax.set(xlabel="beta", ylabel="Relative error after 100 rows")
    ax.set_title("U[0, 1] rows, 50 features, 100 trials")
    print(f"  {median[0]:.2f} at 0, {median.min():.2f} at {BETAS[median.argmin()]:.3f}")


def _coherence(figure: Any) -> None:
    ax, lows = figure.subplots(), [*np.arange(0, 1, 0.05), 0.99]
    settings = {f"beta = {beta}": (beta,) for beta in (0.0, 0.2, 0.4, 0.6)}
    settings["scaled step"] = (0.0, True)
    errors = [_errors(_trials(10, 4000, low=low), [*settings.values()]) for low in lows]
    for label, by_trial in zip(settings, np.transpose(errors), strict=True):
        _band(ax, lows, by_trial, label=label)
    ax.set(ylabel="Relative error after 4,000 rows", yscale="log")
    ax.set_xlabel("Coherence, epsilon: the nearer 1, the more alike the rows")
    ax.set_title("U[epsilon, 1] rows, 50 features, 10 trials")
    ax.legend(loc="center right")


def _lengths(figure: Any) -> None:
    figure.set_size_inches(9.5, 7)
    for ax, n in zip(
        figure.subplots(2, 2, sharex=True).flat, (50, 100, 500, 1000), strict=True
    ):
        errors = _errors(_trials(10, 4000, n), [(beta,) for beta in BETAS])
        best = BETAS[_band(ax, BETAS, errors).argmin()]
        sample, _ = next(
            stream_uniform(np.ones(n), batch_size=max(10_000, 40 * n), random_state=0)
        )
        predicted = theory.optimal_beta(sample)
        ax.axvline(best, color="gray", label=f"measured best, {best:.3f}")
        ax.axvline(
            predicted, color="tab:red", ls="--", label=f"predicted, {predicted:.3f}"
        )
        ax.set(title=f"{n:,} features", yscale="log")
        if n >= 500:  # less than a decade, which has no powers of ten to label
            ax.yaxis.set_minor_formatter(FormatStrFormatter("%.2g"))
            ax.yaxis.set_major_formatter(FormatStrFormatter("%.2g"))
        ax.legend(loc="upper left", bbox_to_anchor=(0.08, 1), fontsize=9, framealpha=1)
    figure.supxlabel("beta")
    figure.supylabel("Relative error after 4,000 rows (log scale)")
    figure.suptitle("U[0, 1] rows, 10 trials")


def _wisconsin(figure: Any) -> None:
    ax, signals = figure.subplots(), np.random.default_rng(0).normal(size=(21, 9))
    trials = [(x, list(stream_wdbc(signal=x, batch_size=699))) for x in signals]
    _convergence(ax, trials, [0.0, 0.1, 0.3, 0.5], every=10)
    ax.set_title("Wisconsin rows, 21 synthetic signals (not the diagnosis)")


if __name__ == "__main__":
    for draw in (_uniform, _early_error, _coherence, _lengths, _wisconsin):
        path = Path(__file__).parent / "figures" / f"{draw.__name__[1:]}.png"
        print(f"docs/figures/{path.name}")
        figure = plt.figure(figsize=(6.4, 4.2), layout="constrained")
        draw(figure)
        figure.savefig(path, dpi=100)
