"""Cancel the echo of a signal with pauses, while the echo's path changes half way."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from skohbk import OHBKRegressor

RATE, TAPS, SIGNAL_TO_NOISE_DB = 8000, 128, 30

PAPER = {"solver": "ohbk", "fit_intercept": False}
FILTERS = {
    # alpha is NLMS's epsilon: it keeps the pauses from being fitted to the noise.
    "NLMS": {"beta": 0, "relaxation": 0.5, "alpha": 0.1, **PAPER},
    # Up to 256 taps, this is recursive least squares with forgetting.
    "RLS": {"fit_intercept": False, "halflife": 2500},
}


def babble(seconds: int = 10) -> Any:
    """Return syllables of noise through two resonances, with silences between."""
    rng, syllables = np.random.default_rng(0), []
    while sum(map(len, syllables)) < seconds * RATE:
        pitches = np.array([rng.uniform(300, 900), rng.uniform(1200, 2800)])
        poles = 0.85 * np.exp(2j * np.pi * pitches / RATE)
        length = rng.integers(RATE // 8, RATE // 3)
        sound = lfilter(
            [1], np.poly([*poles, *poles.conj()]).real, rng.normal(size=length)
        )
        pause = np.zeros(RATE // 3 if rng.random() < 0.25 else 0)
        syllables += [sound / sound.std() * np.hanning(length), pause]
    return 0.15 * np.concatenate(syllables)[: seconds * RATE]


def room(sound: Any, seed: int = 0) -> tuple[Any, Any, Any, Any]:
    """Return the delay line, the echo, what the microphone hears, and the two paths."""
    rng, half = np.random.default_rng(seed), len(sound) // 2
    # Row t holds the last 128 samples, newest first. It is a view, and copies nothing.
    X = sliding_window_view(np.append(np.zeros(TAPS - 1), sound), TAPS)[:, ::-1]
    paths = rng.normal(size=(2, TAPS)) * np.exp(-np.arange(TAPS) / 30)
    echo = np.append(X[:half] @ paths[0], X[half:] @ paths[1])
    noise = echo.std() * 10 ** (-SIGNAL_TO_NOISE_DB / 20)
    return X, echo, echo + noise * rng.normal(size=len(echo)), paths


def cancel(settings: dict[str, Any], X: Any, heard: Any) -> tuple[Any, Any]:
    """Return the filter, and its estimate of the echo at each sample."""
    # Until there are more samples than taps, least squares would fit the noise.
    start, model = 4 * TAPS, OHBKRegressor(**{"alpha": 0.1} | settings)
    first = model.predict_then_fit(X[:start], heard[:start])
    model.set_params(alpha=settings.get("alpha", 0.0))
    return model, np.append(first, model.predict_then_fit(X[start:], heard[start:]))


def misalignment_db(estimate: Any, path: Any) -> float:
    return float(20 * np.log10(np.linalg.norm(estimate - path) / np.linalg.norm(path)))


def main() -> None:
    X, echo, heard, paths = room(babble())
    figure, ax = plt.subplots(figsize=(9, 4.2), layout="constrained")

    def draw(signal: Any, **style: Any) -> None:
        power = (
            np.convolve(signal**2, np.full(RATE // 4, 4 / RATE), "same") / echo.var()
        )
        ax.plot(
            np.arange(len(echo)) / RATE, 10 * np.log10(np.maximum(power, 1e-9)), **style
        )

    draw(echo, label="Echo, not cancelled", color="0.6")
    for name, settings in FILTERS.items():
        model, estimated_echo = cancel(settings, X, heard)
        draw(echo - estimated_echo, label=name)
        print(f"{name:16}misalignment {misalignment_db(model.coef_, paths[1]):.0f} dB")
    ax.axhline(-SIGNAL_TO_NOISE_DB, color="black", ls=":", label="Background noise")
    ax.axvline(len(echo) / RATE / 2, color="black", ls="--", label="The path changes")
    ax.set(
        xlabel="Seconds", ylabel="Residual echo (dB, of the mean echo)", ylim=(-62, 10)
    )
    ax.set_title(f"Echo cancelling with {TAPS} taps at {RATE // 1000} kHz")
    figure.legend(loc="outside right center")
    figure.savefig("echo_canceller.png", dpi=100)
    print("Saved echo_canceller.png")


if __name__ == "__main__":
    main()
