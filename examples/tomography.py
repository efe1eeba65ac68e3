"""Reconstruct a phantom from rays that arrive angle by angle.

The one optional argument is its width in pixels, 128 by default.
"""

import sys
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr
from skimage.data import shepp_logan_phantom
from skimage.transform import iradon_sart, resize

from skohbk import OHBKRecovery, OHBKRegressor

SIZE = int(sys.argv[1]) if __name__ == "__main__" and sys.argv[1:] else 128
# Steps of the golden angle keep each view unlike the last few, as SART does for itself.
ANGLES = np.arange(180) * 180 / ((1 + 5**0.5) / 2) % 180
OFFSETS = np.arange(SIZE) - SIZE // 2
IN_VIEW = (np.hypot(*np.meshgrid(OFFSETS, OFFSETS)) <= SIZE // 2).ravel()

Progress = Iterator[tuple[float, Any]]  # seconds so far, and the image


def rays(angle: float) -> Any:
    """Return one view as sparse rows: sums of bilinear samples along parallel lines."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    across, along = np.meshgrid(OFFSETS, OFFSETS)
    x, y = (
        cos * across + sin * along + SIZE // 2,
        cos * along - sin * across + SIZE // 2,
    )
    columns = np.floor(x).astype(int) + np.array([0, 1, 0, 1])[:, None, None]
    rows = np.floor(y).astype(int) + np.array([0, 0, 1, 1])[:, None, None]
    weights = (1 - abs(x - columns)) * (1 - abs(y - rows))
    pixels = rows * SIZE + columns
    kept = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < SIZE)
    kept &= IN_VIEW[np.where(kept, pixels, 0)] & (weights > 1e-9)
    ray = np.broadcast_to(across + SIZE // 2, kept.shape)
    return scipy.sparse.csr_array(
        (weights[kept], (ray[kept], pixels[kept])), (SIZE, SIZE**2)
    )


def kaczmarz(views: list[Any], sinogram: Any, passes: int, **settings: Any) -> Progress:
    model, seconds = OHBKRegressor(fit_intercept=False, **settings), 0.0
    for k in range(passes * len(views)):
        started = perf_counter()
        model.partial_fit(views[k % len(views)], sinogram[k % len(views)])
        seconds += perf_counter() - started
        if k % 20 == 19:
            yield seconds, model.coef_


def sart(
    views: list[Any], sinogram: Any, passes: int = 6, clip: Any = None
) -> Progress:
    image, seconds = None, 0.0
    for _ in range(passes):
        started = perf_counter()
        image = iradon_sart(sinogram.T, ANGLES[: len(sinogram)], image, clip=clip)
        seconds += perf_counter() - started
        yield seconds, image.ravel().copy()


def least_squares(views: list[Any], sinogram: Any) -> Progress:
    matrix = scipy.sparse.vstack(views, format="csr")
    lsqr(matrix, sinogram.ravel(), iter_lim=1)  # the first call is slower
    for iterations in (1, 2, 4, 6, 9, 13, 20, 30, 50):
        started = perf_counter()
        image = lsqr(matrix, sinogram.ravel(), atol=0, btol=0, iter_lim=iterations)[0]
        yield perf_counter() - started, image


PAPER = {"solver": "ohbk"}
METHODS: dict[str, Callable[..., Progress]] = {
    "Paper's step, beta=0": lambda *data: kaczmarz(*data, 6, beta=0, **PAPER),
    "Paper's step, relaxation=0.2": lambda *data: kaczmarz(
        *data, 6, relaxation=0.2, **PAPER
    ),
    "skohbk, defaults": lambda *data: kaczmarz(*data, 6),
    "SART": sart,
    "LSQR": least_squares,
}


def main() -> None:
    phantom = resize(shepp_logan_phantom(), (SIZE, SIZE)).ravel()
    views = [rays(angle) for angle in ANGLES]
    clean = np.array([view @ phantom for view in views])
    noise = 0.02 * clean.mean() * np.random.default_rng(0).normal(size=clean.shape)
    list(kaczmarz(views, clean, 1))  # compiles the kernels before any timing

    images = plt.figure(figsize=(13, 5.2), layout="constrained")
    grid = images.subplots(2, 1 + len(METHODS), subplot_kw={"xticks": [], "yticks": []})
    curves, panels = plt.subplots(
        1, 2, figsize=(11, 4), sharey=True, layout="constrained"
    )
    cases = {"Clean": clean, "2% noise": clean + noise}
    for (case, sinogram), row, panel in zip(cases.items(), grid, panels, strict=True):
        show(row[0], phantom, "Phantom")
        row[0].set_ylabel(case)
        for (name, method), ax in zip(METHODS.items(), row[1:], strict=True):
            seconds, estimates = zip(*method(views, sinogram), strict=True)
            errors = np.linalg.norm(estimates - phantom, axis=1) / np.linalg.norm(
                phantom
            )
            best = errors.argmin()
            summary = f"error {errors[best]:.3f} at {seconds[best]:.2f} s"
            print(f"{case:9}{name:30}{summary}")
            show(ax, estimates[best], f"{name}\n{summary}")
            panel.loglog(seconds, errors, ".-", label=name)
        panel.set(title=case, xlabel="Seconds")
    panels[0].set_ylabel("Relative error")
    panels[1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    images.suptitle("The best image of each method")
    images.savefig("tomography_images.png", dpi=90)
    curves.savefig("tomography_errors.png", dpi=100)
    draw_bad_scans(phantom, views, clean).savefig("tomography_recovery.png", dpi=90)
    print("Saved tomography_images.png, tomography_errors.png, tomography_recovery.png")


def draw_bad_scans(phantom: Any, views: list[Any], clean: Any) -> Any:
    """Show what knowing the bounds, or doubting some rays, is worth."""
    dead = clean.copy()
    places = np.array([30, 47, 58, 75, 88, 101])[:: -(-128 // SIZE)] * SIZE // 128
    dead[:, places] = 0
    cases = {
        "24 views": (clean[:24], 100, {"bounds": (0, 1)}),
        f"{places.size} dead detectors": (
            dead,
            30,
            {"bounds": (0, 1), "quantile": 0.93},
        ),
    }
    figure = plt.figure(figsize=(11, 6.4), layout="constrained")
    grid = figure.subplots(2, 4, subplot_kw={"xticks": [], "yticks": []})
    for (case, (sinogram, sweeps, switches)), row in zip(
        cases.items(), grid, strict=True
    ):
        model = OHBKRecovery(0, **switches, max_iter=sweeps, tol=None, random_state=0)
        model.fit(scipy.sparse.vstack(views[: len(sinogram)]), sinogram.ravel())
        passes = len(ANGLES) * 2 // len(sinogram)
        results = {
            "SART": sart(views, sinogram, passes),
            "SART, clipped to the bounds": sart(views, sinogram, passes, clip=(0, 1)),
            f"skohbk, {' and '.join(switches)}": [(0.0, model.coef_)],
        }
        show(row[0], phantom, "Phantom")
        row[0].set_ylabel(case)
        for (name, progress), ax in zip(results.items(), row[1:], strict=True):
            best = min(
                (x for _, x in progress), key=lambda x: np.linalg.norm(x - phantom)
            )
            error = np.linalg.norm(best - phantom) / np.linalg.norm(phantom)
            print(f"{case:18}{name:29}error {error:.3f}")
            show(ax, best, f"{name}\nerror {error:.3f}")
    return figure


def show(ax: Any, image: Any, title: str) -> None:
    ax.imshow(image.reshape(SIZE, SIZE), cmap="gray", vmin=0, vmax=0.6)
    ax.set_title(title, fontsize=10)


if __name__ == "__main__":
    main()
