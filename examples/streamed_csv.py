"""From a CSV file with categories and gaps to two tables of coefficients.

The file is made up, so that we know the truth. A flat costs 3 more for each square
metre, 2 less for each year of age, and 40 more in Turin. Oslo and Rome cost the same as
Lyon. Flats in one building share some of their noise.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder

from skohbk import OHBKRegressor, RobustErrors, StreamingPipeline

FEATURES = ["city", "area", "age"]
CHUNK = 2000  # rows


def write_flats(path: Path) -> None:
    rng = np.random.default_rng(1)
    buildings = pd.DataFrame({"city": rng.choice(["Lyon", "Oslo", "Rome"], 1000)})
    buildings.loc[900:, "city"] = "Turin"  # which turns up only in the last chunk
    buildings["age"] = rng.integers(60, size=1000)
    buildings["price"] = 40 * (buildings["city"] == "Turin") - 2 * buildings["age"]
    buildings["price"] += rng.normal(150, 20, 1000)
    flats = buildings.loc[buildings.index.repeat(20)].reset_index(names="building")
    flats["area"] = rng.integers(30, 120, len(flats))
    flats["price"] += 3 * flats["area"] + rng.normal(0, 20, len(flats))
    for column in ("age", "price"):
        flats[column] = flats[column].mask(rng.random(len(flats)) < 0.05)
    flats.to_csv(path, index=False)


def chunks(path: Path) -> Iterator[pd.DataFrame]:
    for chunk in pd.read_csv(path, chunksize=CHUNK):
        yield chunk.dropna(subset="price")  # a row without a target teaches nothing


def main(path: Path) -> None:
    # The encoder is fitted on the first chunk, so it must be told of all the cities.
    # One is left out as the baseline, or none of their effects could be identified.
    cities = OneHotEncoder(categories=[["Lyon", "Oslo", "Rome", "Turin"]], drop="first")
    encode = make_column_transformer(
        (cities, ["city"]),
        (SimpleImputer(add_indicator=True), ["area", "age"]),
        verbose_feature_names_out=False,
    )
    model = StreamingPipeline([("encode", encode), ("regress", OHBKRegressor())])
    for chunk in chunks(path):
        model.partial_fit(chunk[FEATURES], chunk["price"])
    print("Ordinary errors, which take all the flats to be independent:")
    print(model.coef_table().round(3).to_string())

    errors = RobustErrors(model)
    for chunk in chunks(path):
        errors.partial_fit(chunk[FEATURES], chunk["price"], groups=chunk["building"])
    print("\nClustered by building:")
    print(errors.coef_table().round(3).to_string())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_flats(Path(folder, "flats.csv"))
        main(Path(folder, "flats.csv"))
