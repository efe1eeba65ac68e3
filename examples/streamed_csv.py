"""From a raw CSV file to two tables of coefficients, for the prices of flats.

The file is made up, so that we know the truth. A flat costs 3 more for each square
metre, 2 less for each year of age, and 40 more in Turin, which turns up only in the
last chunk. Flats in one building share some of their noise.
"""

import io

import numpy as np
import pandas as pd

from skohbk import OHBKRegressor, RobustErrors, TableRegressor

rng = np.random.default_rng(1)
building = np.arange(20_000) // 20
city = np.where(building < 900, rng.choice(["Oslo", "Rome"], 1000)[building], "Turin")
area, age = rng.integers(30, 120, 20_000), rng.integers(60, size=1000)[building]
noise = rng.normal(0, 20, 1000)[building] + rng.normal(0, 20, 20_000)
flats = pd.DataFrame({"building": building, "city": city, "area": area, "age": age})
flats["price"] = 150 + 3 * area - 2 * age + 40 * (city == "Turin") + noise
flats[["age", "price"]] = flats[["age", "price"]].mask(rng.random((20_000, 2)) < 0.05)
file = flats.to_csv(index=False)

features = ["city", "area", "age"]
model = TableRegressor(OHBKRegressor(solver="exact"))
for chunk in pd.read_csv(io.StringIO(file), chunksize=2000):
    model.partial_fit(chunk[features], chunk["price"])
print("Ordinary errors:", model.coef_table().round(3).to_string(), sep="\n")

errors = RobustErrors(model)
for chunk in pd.read_csv(io.StringIO(file), chunksize=2000):
    errors.partial_fit(chunk[features], chunk["price"], groups=chunk["building"])
print("\nClustered by building:", errors.coef_table().round(3).to_string(), sep="\n")
