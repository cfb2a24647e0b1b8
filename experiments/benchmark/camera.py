"""A camera's fit on simulated frames: against other ways on the moving spot, and at full size.

`python -m experiments.benchmark.camera` runs both; `spot` or `large` as an argument runs one.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import scipy.ndimage

import diffheat as dh
from experiments.benchmark.timing import measure, ratio, show
from experiments.moving_spot import Plate, moving_spot, noisy, scores

PLATE = Plate()
SAMPLED_PIXELS = 200
LAST = 20


def energy_balance(frames, in_time, across):
    """q = ρc L ∂T/∂t - k L ∇²T of a thin plate, on frames smoothed by a Gaussian."""
    smooth = scipy.ndimage.gaussian_filter(frames, (in_time, across, across), mode="nearest")
    rate = np.gradient(smooth, PLATE.times, axis=0)
    laplacian = scipy.ndimage.laplace(smooth, axes=(1, 2)) / PLATE.pixel[0] ** 2
    return PLATE.thickness * (PLATE.capacity * rate - PLATE.conductivity * laplacian)


def spot():
    truth = PLATE.truth(moving_spot)

    def error(flux):
        return np.linalg.norm((flux - truth)[:-LAST]) / np.linalg.norm(truth[:-LAST])

    for face, temperatures in PLATE.temperatures(moving_spot).items():
        frames = noisy(temperatures)
        ours = measure(
            lambda f=frames, on=face: dh.fit_frames(PLATE.problem(), f, PLATE.camera(on)), 5
        )
        cover = scores(ours.value, truth)[1]
        show(f"{face}: fit_frames", ours, f"error {error(ours.value.value):.1%}, cover {cover:.1%}")
        widths = [(in_time, across) for in_time in (1, 2, 4) for across in (0.7, 1, 1.4, 2)]
        best = min(widths, key=lambda pair, f=frames: error(energy_balance(f, *pair)))
        peer = measure(lambda f=frames, pair=best: energy_balance(f, *pair))
        show(
            f"{face}: energy balance, tuned with hindsight", peer, f"error {error(peer.value):.1%}"
        )
        ratio("time of fit_frames / that of the energy balance", ours.warm / peer.warm, "none")

    pixels = frames.reshape(len(frames), -1)
    chosen = np.random.default_rng(0).choice(pixels.shape[1], SAMPLED_PIXELS, replace=False)
    logs = [dh.Log(PLATE.times, {"T": pixels[:, one]}) for one in chosen]
    sensor = dh.Sensor("T", PLATE.thickness)
    many = measure(lambda: dh.fit_many(PLATE.problem(), logs, sensor), 0)
    show(f"back: fit_many on {SAMPLED_PIXELS} of the pixels", many)
    whole = many.warm * pixels.shape[1] / SAMPLED_PIXELS
    ratio("time of fit_many on all pixels / that of fit_frames", whole / ours.warm, "50")


def write_large(path, count):
    """640 by 480 counts of a wide spot that warms and cools."""
    y, x = np.ogrid[:480, :640]
    shape = np.exp(-((y - 240) ** 2 + (x - 300) ** 2) / (2 * 60**2)).astype(np.float32)
    random = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        stack = file.create_dataset("counts", (count, 480, 640), np.uint16)
        for frame in range(count):
            noise = 0.05 * random.standard_normal(shape.shape, np.float32)
            stack[frame] = np.round((293 + 15 * (1 - np.cos(frame / 80)) * shape + noise) / 0.01)


def fit_large(path, pixel_size):
    body = PLATE.problem().body
    problem = dh.Problem(body, {"front": dh.Flux(dh.UnknownHistory())}, 293)
    camera = PLATE.camera("front", scale=0.01, pixel_size=float(pixel_size) or None)
    start = time.perf_counter()
    dh.fit_frames(
        problem, dh.read_frames(path), camera, out=Path(path).with_name(f"{pixel_size}.h5")
    )
    print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def large():
    """Each fit is the first in a process of its own."""
    seconds = {}
    for count, sizes in ((250, ["5e-4"]), (1000, ["5e-4", "0"])):
        with tempfile.TemporaryDirectory() as folder:
            write_large(path := Path(folder, "frames.h5"), count)
            for size in sizes:
                line = [
                    sys.executable,
                    "-m",
                    "experiments.benchmark.camera",
                    "fit_large",
                    path,
                    size,
                ]
                took, memory = map(float, subprocess.check_output(line, text=True).split())
                seconds[count, size] = took
                way = "sideways" if float(size) else "pixel by pixel"
                print(f"640 x 480 x {count:,}, {way}: {took:.0f} s, {memory:.2f} GB (target: 4)")
    ratio("time of 1,000 frames / that of 250", seconds[1000, "5e-4"] / seconds[250, "5e-4"], "4")


def main():
    parts = {"spot": spot, "large": large, "fit_large": fit_large}
    for name in sys.argv[1:2] or ("spot", "large"):
        parts[name](*sys.argv[2:])


if __name__ == "__main__":
    main()
