"""Rank the candidates, and lay out the results as scikit-learn's searches do."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from .._base.errors import DivergenceError
from .._base.settings import Beta
from .._base.types import Floats, Mask, Params
from .folds import FoldResult


class Grid(NamedTuple):
    """The candidates: all `betas` in turn, for each point of the grid."""

    params: list[Params]
    betas: list[Beta]
    own_beta: object


class Criteria(NamedTuple):
    """What is known of each candidate, in the order in which it counts."""

    diverged: Mask
    rows_to_converge: Floats  # past machine precision, gaps between scores are chance
    scores: Floats
    errors: Floats
    fallbacks: Sequence[str]  # what answered in place of the paper's step, if anything


class Ranking(NamedTuple):
    """The outcome of a search."""

    results: Params
    winner: int
    fallback: str  # what makes beta irrelevant, given the winner's other parameters


def rank(grid: Grid, criteria: Criteria, favourite: int = 0) -> Ranking:
    """Rank the betas at each point of the grid, and the points by their best beta.

    Candidates that had a fallback owe nothing to their momentum, and come after the
    others. If most had, beta makes no difference: all are equal, and the estimator's
    own is kept. Equal candidates share a rank.
    """
    diverged = criteria.diverged
    if diverged.all():
        raise DivergenceError(
            f"Every candidate diverged: betas={grid.betas}. Include smaller values "
            "of beta, such as 0."
        )
    scores = np.where(diverged, np.nan, criteria.scores)
    rows_to_converge = np.where(diverged, inf, criteria.rows_to_converge)
    losses = np.where(np.isnan(scores), inf, -scores)
    sort_keys = np.column_stack([rows_to_converge, losses, criteria.errors]).tolist()
    distance_from_own = [_distance(beta, grid.own_beta) for beta in grid.betas]
    entries = []
    for start in range(0, len(scores), len(distance_from_own)):
        alive = {
            k: far for k, far in enumerate(distance_from_own, start) if not diverged[k]
        }
        fallbacks = [criteria.fallbacks[k] for k in alive if criteria.fallbacks[k]]
        if 2 * len(fallbacks) > len(alive):
            best = sort_keys[min(alive, key=alive.__getitem__)]
            entries += [
                _Entry([*best, False, *best], far, k != favourite, k, fallbacks[0])
                for k, far in alive.items()
            ]
        elif alive:
            own = {k: [bool(criteria.fallbacks[k]), *sort_keys[k]] for k in alive}
            best = sort_keys[min(own, key=own.__getitem__)]
            entries += [_Entry(best + own[k], 0, k != favourite, k, "") for k in alive]
    entries.sort()
    ranks = np.full(len(scores), len(entries) + 1, np.int32)
    places: dict[tuple[float, ...], int] = {}
    for place, entry in enumerate(entries, 1):
        ranks[entry.candidate] = places.setdefault(tuple(entry.sort_keys), place)
    results = _parameter_columns(grid.params) | {
        "params": grid.params,
        "mean_test_score": scores,
        "rank_test_score": ranks,
        "rows_to_converge": rows_to_converge,
        "diverged": diverged,
    }
    return Ranking(results, entries[0].candidate, entries[0].fallback)


class _Entry(NamedTuple):
    """A candidate, in a form that sorts the winner first."""

    sort_keys: list[float]  # of its point of the grid, and then its own
    distance_from_own: float
    loses_ties: bool
    candidate: int
    fallback: str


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


def rank_folds(
    grid: Grid, fold_results: list[list[FoldResult]], diverged: Mask
) -> Ranking:
    """Summarise ``fold_results[fold][candidate]``; `diverged` adds later failures."""
    by = {
        name: np.array(
            [[getattr(result, name) for result in fold] for fold in fold_results]
        )
        for name in FoldResult._fields
    }
    times = {}
    for name in ("fit_time", "score_time"):
        times[f"mean_{name}"] = by[name].mean(axis=0)
        times[f"std_{name}"] = by[name].std(axis=0)
    with np.errstate(all="ignore"):  # a scorer may return infinities
        criteria = Criteria(
            diverged=diverged | by["diverged"].any(axis=0),
            rows_to_converge=by["rows_to_converge"].mean(axis=0),
            scores=by["score"].mean(axis=0),
            errors=by["error"].mean(axis=0),
            fallbacks=list(map(max, by["fallback"].T.tolist())),
        )
        ranking = rank(grid, criteria)
        results = times | ranking.results | {"std_test_score": by["score"].std(axis=0)}
    for fold, scores in enumerate(by["score"]):
        results[f"split{fold}_test_score"] = scores
    return ranking._replace(results=results)


def standings(ranking: Ranking) -> Params:
    """Return the fitted attributes that a ranking decides."""
    results, winner, _ = ranking
    params = results["params"][winner]
    return {
        "cv_results_": results,
        "best_index_": winner,
        "best_params_": params,
        "best_beta_": next(iter(params.values())),
        "best_score_": float(results["mean_test_score"][winner]),
    }


def remark(grid: Grid, ranking: Ranking) -> tuple[str, str] | None:
    """Return the kind and the words of what the user should know about the winner."""
    beta = grid.betas[ranking.winner % len(grid.betas)]
    numbers = {one for one in grid.betas if not isinstance(one, str)}
    if ranking.fallback and len(set(grid.betas)) > 1:
        return "indifferent", (
            f"beta makes no difference with these settings, since {ranking.fallback} "
            "has taken over from the paper's step. By default that happens if y is "
            "noisy, and also without noise if the step would be slow, as on uncentred "
            "columns beside an intercept. To tune beta on noiseless rows, search over "
            f'OHBKRegressor(solver="ohbk") with no alpha. Keeping beta={beta}; '
            f"betas=[{beta!r}] would save the search for it."
        )
    if len(numbers) > 1 and beta == max(numbers):
        return "edge", (
            f"The best beta, {beta}, is at the upper edge of the grid. A larger one "
            "may converge faster still: extend betas."
        )
    return None
