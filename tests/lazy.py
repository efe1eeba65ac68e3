"""Dask collections for the tests."""

import dask.array as da
import dask.dataframe as dd
import pandas as pd
import pytest

each_way = pytest.mark.parametrize("parallel", [False, True])


def chunked(X, y, rows):
    return da.from_array(X, (rows, -1)), da.from_array(y, (rows, *y.shape[1:]))


def series(y, npartitions):
    return dd.from_pandas(pd.Series(y), npartitions=npartitions)


def frame(X, npartitions):
    return dd.from_pandas(pd.DataFrame(X), npartitions=npartitions)
