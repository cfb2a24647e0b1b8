"""Simulated frames of a plate under a flux that varies across it, and the moving spot among them.

The solution shares nothing with diffheat's. It is a series of the exact modes of an insulated
plate, from the flux on a grid twice as fine as the pixels, at four steps a frame.
"""

import dataclasses

import numpy as np
import scipy.fft

import diffheat as dh

DEPTH_MODES = 40
FINER = 2
STEPS = 4


def moving_spot(t, y, x):
    """W/m², at the time t and the place y down the rows, x along them."""
    peak = np.interp(t, [0.5, 1.5, 4, 5], [0, 2e5, 2e5, 0])
    return peak * np.exp(-((x - 0.016 - 0.005 * t) ** 2 + (y - 0.03) ** 2) / (2 * 0.003**2))


@dataclasses.dataclass(frozen=True)
class Plate:
    """Heated on its front, insulated elsewhere, and at 20 °C at first."""

    shape: tuple = (128, 128)
    pixel: tuple = (5e-4, 5e-4)
    frames: int = 300
    rate: float = 50.0
    thickness: float = 0.002
    conductivity: float = 15.0
    capacity: float = 3.9e6

    @property
    def times(self):
        return np.arange(self.frames) / self.rate

    def problem(self):
        steel = dh.Material(self.conductivity, 7800, self.capacity / 7800)
        body = dh.Slab([dh.Layer(self.thickness, steel)])
        return dh.Problem(body, {"front": dh.Flux(dh.UnknownHistory())}, 20, temperature_unit="C")

    def camera(self, face, **settings):
        return dh.Camera(
            **{"face": face, "frame_rate": self.rate, "pixel_size": self.pixel} | settings
        )

    def _sampled(self, flux, t, finer):
        y, x = (
            (np.arange(count * finer) + 0.5) * size / finer
            for count, size in zip(self.shape, self.pixel, strict=True)
        )
        return flux(t, y[:, None], x[None]) + np.zeros((len(y), len(x)))

    def truth(self, flux):
        return np.array([self._sampled(flux, t, 1) for t in self.times])

    def temperatures(self, flux):
        """By face, at the pixels' centres."""
        rows, columns = self.shape
        diffusivity = self.conductivity / self.capacity
        across = np.add.outer(
            *(
                (np.pi * np.arange(n) / (n * size)) ** 2
                for n, size in zip(self.shape, self.pixel, strict=True)
            )
        )
        depth = np.arange(DEPTH_MODES)
        rates = (
            diffusivity * (across + (np.pi * depth[:, None, None] / self.thickness) ** 2) + 1e-12
        )
        gains = np.where(depth == 0, 1, 2)[:, None, None] / (self.capacity * self.thickness)
        step = 1 / (self.rate * STEPS)
        decay, gain = np.exp(-rates * step), -gains * np.expm1(-rates * step) / rates
        # The modes that are left out follow the flux at once, and matter only at the front.
        rest = 2 * self.thickness / (self.conductivity * np.pi**2 * (DEPTH_MODES - 0.5))

        def amplitudes(t):
            fine = scipy.fft.dctn(self._sampled(flux, t, FINER), norm="ortho")
            return fine[:rows, :columns] / FINER

        modes = np.zeros_like(rates)
        found = {face: np.zeros((self.frames, *self.shape)) for face in ("front", "back")}
        for frame in range(1, self.frames):
            for part in range(STEPS):
                now = amplitudes(self.times[frame - 1] + (part + 0.5) * step)
                modes = decay * modes + gain * now
            found["front"][frame] = modes.sum(axis=0) + rest * now
            found["back"][frame] = np.tensordot((-1.0) ** depth, modes, 1)
        return {
            face: 20 + scipy.fft.idctn(one, axes=(1, 2), norm="ortho")
            for face, one in found.items()
        }


def noisy(temperatures, noise=0.05, seed=0):
    return temperatures + np.random.default_rng(seed).normal(0, noise, temperatures.shape)


def scores(result, truth, last=20):
    """The rms error over the true rms, and the 95% band's cover where the flux is over a tenth of
    its peak; both without the `last` frames."""
    error, truth = (result.value[:] - truth)[:-last], truth[:-last]
    inside = (np.abs(truth) > 0.1 * np.abs(truth).max()) & np.isfinite(error)
    cover = np.mean(np.abs(error[inside]) <= 1.96 * result.std[:-last][inside])
    return float(np.sqrt(np.nanmean(error**2) / np.mean(truth**2))), float(cover)
