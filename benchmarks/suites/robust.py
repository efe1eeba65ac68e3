"""Clustered errors from two passes, beside statsmodels on the rows in memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import statsmodels.api as sm

from skohbk import OHBKRegressor, RobustErrors

from ..common import against, at_most, best_times, peak_megabytes, print_table

N_ROWS = 2_000_000
N_FEATURES = 20
N_CLUSTERS = 10_000
BATCH = 20_000


def batches(n_rows: int) -> Iterator[tuple[Any, Any, Any]]:
    """Yield X, y and the groups. Every batch has rows of most clusters."""
    rng = np.random.default_rng(0)
    signal = rng.normal(size=N_FEATURES)
    shocks = rng.normal(size=N_CLUSTERS)
    for _ in range(n_rows // BATCH):
        groups = rng.integers(N_CLUSTERS, size=BATCH)
        X = rng.normal(size=(BATCH, N_FEATURES))
        yield X, X @ signal + shocks[groups] + rng.normal(size=BATCH), groups


def two_passes(first: Any, second: Any) -> Any:
    model = OHBKRegressor()
    for X, y, _ in first:
        model.partial_fit(X, y)
    errors = RobustErrors(model)
    for X, y, groups in second:
        errors.partial_fit(X, y, groups=groups)
    return errors.coef_table()["std_error"].to_numpy()


def main() -> None:
    stream = list(batches(N_ROWS))
    X, y, groups = map(np.concatenate, zip(*stream, strict=True))
    design = sm.add_constant(X, prepend=False)

    def in_memory() -> Any:
        return (
            sm.OLS(y, design).fit(cov_type="cluster", cov_kwds={"groups": groups}).bse
        )

    own, peer = best_times(lambda: two_passes(stream, stream), in_memory, repeats=3)
    gap = abs(two_passes(stream, stream) / in_memory() - 1).max()
    print_table(
        f"{N_ROWS:,} x {N_FEATURES} in {N_CLUSTERS:,} clusters",
        ["skohbk, s", "statsmodels, s", "Speed-up", "Largest relative difference"],
        [[own, peer, against(peer / own, 1), f"{gap:.0e}"]],
    )
    short, long = (
        peak_megabytes(lambda n=n: two_passes(batches(n), batches(n)))
        for n in (N_ROWS // 10, N_ROWS)
    )
    print_table(
        "Peak memory, MB",
        ["skohbk, a tenth of the rows", "All rows", "Growth", "statsmodels"],
        [[short, long, at_most(long / short, 1.05), peak_megabytes(in_memory)]],
    )
