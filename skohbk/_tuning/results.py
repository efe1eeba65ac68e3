"""Rank the candidates, and lay out the results as scikit-learn's searches do."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._solver.errors import DivergenceError
from .._solver.state import Beta
from .folds import Trial

Results = dict[str, Any]


def tabulate(
    beta_param: str,
    betas: Sequence[Beta],
    scores: Any,
    tie_breaks: Any,
    rows_to_converge: Any,
    diverged: Any,
) -> Results:
    """Rank by who reached rounding level first, then by score; the diverged come last.

    At rounding level, differences between scores are chance.
    """
    if diverged.all():
        raise DivergenceError(
            f"Every candidate diverged: betas={list(betas)}. Include smaller values "
            "of beta, such as 0."
        )
    scores = np.where(diverged, np.nan, scores)
    rows_to_converge = np.where(diverged, np.inf, rows_to_converge)
    order = np.lexsort((tie_breaks, -scores, rows_to_converge, diverged))
    ranks = np.argsort(order).astype(np.int32) + 1
    ranks[diverged] = np.count_nonzero(~diverged) + 1
    values = np.array(betas, object if "adaptive" in betas else float)
    return {
        f"param_{beta_param}": np.ma.MaskedArray(values, mask=False),
        "params": [{beta_param: beta} for beta in betas],
        "mean_test_score": scores,
        "rank_test_score": ranks,
        "rows_to_converge": rows_to_converge,
        "diverged": diverged,
    }


def tabulate_folds(
    beta_param: str, betas: Sequence[Beta], trials: list[list[Trial]], diverged: Any
) -> Results:
    """Summarise ``trials[fold][candidate]``; `diverged` adds later failures."""
    by = dict(zip(Trial._fields, np.moveaxis(np.array(trials), -1, 0), strict=True))
    results = {}
    for name in ("fit_time", "score_time"):
        results[f"mean_{name}"] = by[name].mean(axis=0)
        results[f"std_{name}"] = by[name].std(axis=0)
    with np.errstate(all="ignore"):  # a scorer may return infinities
        names = ("score", "error", "rows_to_converge")
        score, error, rows = (by[name].mean(axis=0) for name in names)
        diverged = diverged | by["diverged"].any(axis=0)
        results |= tabulate(beta_param, betas, score, error, rows, diverged)
        results["std_test_score"] = by["score"].std(axis=0)
    for fold, scores in enumerate(by["score"]):
        results[f"split{fold}_test_score"] = scores
    return results


def winner(results: Results) -> int:
    """Return the index of the best candidate."""
    return int(results["rank_test_score"].argmin())


def is_upper_edge(betas: Sequence[Beta], index: int) -> bool:
    """Tell whether a larger beta than this one went untried."""
    numbers = {beta for beta in betas if not isinstance(beta, str)}
    return len(numbers) > 1 and betas[index] == max(numbers)
