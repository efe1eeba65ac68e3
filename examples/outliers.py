"""Stream the Mauna Loa CO2 record, with 4% of its readings spoiled, under two losses.

It needs matplotlib, and statsmodels for the table (Keeling and Whorf, public domain).
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

from skohbk import OHBKRegressor


def main() -> None:
    readings = co2.load_pandas().data["co2"].dropna()
    year = (readings.index.year + readings.index.day_of_year / 365.25).to_numpy()
    since = year - 1980
    seasons = [wave(2 * np.pi * k * year) for k in (1, 2) for wave in (np.sin, np.cos)]
    X = np.column_stack([since, since**2, since**3, *seasons])
    clean = readings.to_numpy()
    is_spoiled = np.random.default_rng(0).random(clean.size) < 0.04
    y = np.where(is_spoiled, 0.0, clean)  # the sensor reads zero

    figure, panels = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for panel in panels:
        panel.plot(year, y, ".", color="gray", markersize=2, label="readings")
    for loss in ("squared_error", "huber"):
        model = OHBKRegressor(loss=loss)
        for start in range(0, y.size, 52):
            model.partial_fit(X[start : start + 52], y[start : start + 52])
        fit, std = model.predict(X, return_std=True)
        error = np.sqrt(np.mean((fit - clean) ** 2))
        covered = np.mean(abs(fit - clean) < 2 * std)
        print(
            f"{loss:14} misses the true readings by {error:.1f} ppm; "
            f"its band of ±{2 * std.mean():.1f} holds {covered:.0%}"
        )
        for panel in panels:
            [line] = panel.plot(year, fit, linewidth=1, label=f'loss="{loss}"')
            if loss == "huber":
                band = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
                panel.fill_between(
                    year, fit - 2 * std, fit + 2 * std, label="± 2 std", **band
                )
    panels[0].set(title="The whole stream", xlabel="Year", ylabel="CO₂, ppm")
    panels[0].legend(loc="center left")
    panels[1].set(title="Close up", xlabel="Year", xlim=(1984, 1990), ylim=(322, 358))
    figure.savefig("outliers.png", dpi=100)
    print("Saved outliers.png")


if __name__ == "__main__":
    main()
