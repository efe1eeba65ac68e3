"""Rank the candidates, and lay out the results as scikit-learn's searches do."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from .._errors import DivergenceError
from .._settings import Beta
from .._types import Flags, Floats, Params
from .folds import Trial


class Field(NamedTuple):
    """The candidates: all `betas` in turn, for each point of the grid."""

    params: list[Params]
    betas: list[Beta]
    own_beta: object


class Ranking(NamedTuple):
    """The outcome of a search."""

    results: Params
    winner: int
    beta_matters: bool  # beside the winner's other parameters


def rank(
    field: Field,
    scores: Floats,
    tie_breaks: Floats | Flags,
    rows_to_converge: Floats,
    assisted: Flags,
    diverged: Flags,
) -> Ranking:
    """Rank the betas at each point of the grid, and the points by their best beta.

    Whoever reached machine precision first leads, since gaps between scores are
    chance there; then the score counts. Candidates `assisted` by another solver owe
    nothing to their momentum, and come after the others. If most are, beta makes no
    difference, and the estimator's own is kept.
    """
    if diverged.all():
        raise DivergenceError(
            f"Every candidate diverged: betas={field.betas}. Include smaller values "
            "of beta, such as 0."
        )
    scores = np.where(diverged, np.nan, scores)
    rows_to_converge = np.where(diverged, inf, rows_to_converge)
    losses = np.where(np.isnan(scores), inf, -scores)
    merits = list(zip(diverged, rows_to_converge, losses, tie_breaks, strict=True))
    strangeness = [_distance(beta, field.own_beta) for beta in field.betas]
    points = []
    for group in np.arange(len(scores)).reshape(-1, len(field.betas)):
        alive = group[~diverged[group]]
        beta_matters = 2 * assisted[alive].sum() <= alive.size
        if beta_matters:
            order = sorted(alive, key=lambda k: (assisted[k], merits[k]))
        else:
            order = sorted(alive, key=lambda k: strangeness[k % len(strangeness)])
        if order:
            points.append((merits[order[0]], order, beta_matters))
    points.sort()
    ranked = [k for _, order, _ in points for k in order]
    ranks = np.full(len(scores), len(ranked) + 1, np.int32)
    ranks[ranked] = np.arange(len(ranked)) + 1
    results = _parameter_columns(field.params) | {
        "params": field.params,
        "mean_test_score": scores,
        "rank_test_score": ranks,
        "rows_to_converge": rows_to_converge,
        "diverged": diverged,
    }
    _, _, beta_matters = points[0]
    return Ranking(results, int(ranked[0]), bool(beta_matters))


def _distance(beta: Beta, own: object) -> float:
    if isinstance(beta, str) or not isinstance(own, int | float | np.floating):
        return 0.0 if beta == own else 1.0
    return round(abs(beta - float(own)), 12)  # or rounding would decide a tie


def _parameter_columns(params: Sequence[Params]) -> Params:
    columns = {}
    for name in dict.fromkeys(name for one in params for name in one):
        values = np.fromiter((one.get(name) for one in params), object, len(params))
        if all(isinstance(value, int | float) for value in values):
            values = np.array(values.tolist())
        missing = [name not in one for one in params]
        columns[f"param_{name}"] = np.ma.MaskedArray(values, missing)
    return columns


def rank_folds(field: Field, trials: list[list[Trial]], diverged: Flags) -> Ranking:
    """Summarise ``trials[fold][candidate]``; `diverged` adds later failures."""
    by = dict(zip(Trial._fields, np.moveaxis(np.array(trials), -1, 0), strict=True))
    times = {}
    for name in ("fit_time", "score_time"):
        times[f"mean_{name}"] = by[name].mean(axis=0)
        times[f"std_{name}"] = by[name].std(axis=0)
    with np.errstate(all="ignore"):  # a scorer may return infinities
        names = ("score", "error", "rows_to_converge")
        score, error, rows = (by[name].mean(axis=0) for name in names)
        diverged = diverged | by["diverged"].any(axis=0)
        ranking = rank(field, score, error, rows, by["assisted"].any(axis=0), diverged)
        results = times | ranking.results | {"std_test_score": by["score"].std(axis=0)}
    for fold, scores in enumerate(by["score"]):
        results[f"split{fold}_test_score"] = scores
    return ranking._replace(results=results)


def remark(field: Field, ranking: Ranking) -> tuple[str, str] | None:
    """Return the kind and the words of what the user should know about the winner."""
    beta = field.betas[ranking.winner % len(field.betas)]
    numbers = {one for one in field.betas if not isinstance(one, str)}
    if not ranking.beta_matters and len(set(field.betas)) > 1:
        return "indifferent", (
            "beta makes no difference on these rows, since another solver has taken "
            f"over from the paper's step. Keeping beta={beta}; betas=[{beta!r}] would "
            "save the search for it."
        )
    if len(numbers) > 1 and beta == max(numbers):
        return "edge", (
            f"The best beta, {beta}, is at the upper edge of the grid. A larger one "
            "may converge faster still: extend betas."
        )
    return None
