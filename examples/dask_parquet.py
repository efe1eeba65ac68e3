"""Train from Parquet files that are several times larger than the workers' memory."""

import argparse
import tempfile
from pathlib import Path
from time import perf_counter

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import skohbk.dask
from skohbk import OHBKRegressor
from skohbk.datasets import stream_uniform

SIGNAL = np.linspace(-1, 1, 50)
FEATURES = [f"x{j}" for j in range(SIGNAL.size)]
MEMORY_LIMIT = 800_000_000  # bytes per worker, of which the libraries take about half


def write_files(folder: Path, n_files: int) -> int:
    """Write files of 20 MB each, and return their total size."""
    stream = stream_uniform(SIGNAL, batch_size=50_000, noise=1.0, random_state=0)
    for k, (X, y) in zip(range(n_files), stream, strict=False):
        table = pd.DataFrame(X, columns=FEATURES).assign(y=y)
        table.to_parquet(folder / f"{k:04}.parquet", use_dictionary=False)
    return sum(path.stat().st_size for path in folder.iterdir())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=240, help="temporary, 20 MB each")
    n_files = parser.parse_args().files
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, memory_limit=MEMORY_LIMIT, **options) as cluster,
        Client(cluster),
    ):
        size = write_files(Path(folder), n_files)
        print(f"{size / 1e9:.1f} GB of Parquet, two workers of {MEMORY_LIMIT / 1e9} GB")
        table = dd.read_parquet(folder)
        for parallel in (False, True):
            started = perf_counter()
            model = OHBKRegressor(random_state=0)
            model = skohbk.dask.fit(model, table, "y", parallel=parallel)
            print(
                f"parallel={parallel}: {model.n_samples_seen_:,} rows in "
                f"{perf_counter() - started:.0f} s, largest coefficient error "
                f"{np.abs(model.coef_ - SIGNAL).max():.4f}"
            )
        predictions = skohbk.dask.predict(model, table[FEATURES])
        print(f"Mean prediction: {predictions.mean().compute():.4f}")


if __name__ == "__main__":  # the workers import this file
    main()
