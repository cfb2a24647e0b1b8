"""Fits with sideways conduction, against the exact series of a plate."""

import functools

import h5py
import jax
import numpy as np
import pytest
import scipy.signal

import diffheat as dh
from diffheat.inverse.camera import workspace
from diffheat.logs.frames import stack
from experiments.moving_spot import Plate, moving_spot, noisy, scores

pytestmark = pytest.mark.slow

PLATE = Plate(shape=(40, 48), pixel=(1.2e-3, 1e-3), frames=120, rate=20.0)
LAST = 8


def distance_squared(y, x):
    return (y - 0.024) ** 2 + (x - 0.024) ** 2


FLUXES = {
    "spot": moving_spot,
    "switched": lambda t, y, x: 1e5 * (t > 1.025) * np.exp(-distance_squared(y, x) / 5e-5),
    "uniform": lambda t, y, x: 2e4 * (1.025 < t < 3.025) + 0 * x,
    "stripes": lambda t, y, x: 5e4 * np.sin(max(t - 0.5, 0)) ** 2 * (1 + np.cos(x * np.pi / 0.006)),
    "on at once": lambda t, y, x: 5e4 * np.exp(-distance_squared(y, x) / 1e-4),
    "boundary layer": lambda t, y, x: 5e4 / np.sqrt(1 + x / 0.005) + 0 * y,
    "cooling": lambda t, y, x: -moving_spot(t, y, x),
    "disc": lambda t, y, x: (
        1e5 * np.clip(t - 0.5, 0, 1) * np.clip(6 - distance_squared(y, x) ** 0.5 / 2e-3, 0, 1)
    ),
}


@functools.cache
def simulated(name):
    return PLATE.temperatures(FLUXES[name]), PLATE.truth(FLUXES[name])


def spot(face="front"):
    temperatures, truth = simulated("spot")
    return noisy(temperatures[face]), truth


def fitted(frames, face="front", **settings):
    return dh.fit_frames(PLATE.problem(), frames, PLATE.camera(face, **settings))


def assert_good(result, truth, most=0.05):
    error, cover = scores(result, truth, LAST)
    assert error < most
    assert cover > 0.85


def test_the_moving_spot_at_full_size():
    plate = Plate()
    truth = plate.truth(moving_spot)
    for face, temperatures in plate.temperatures(moving_spot).items():
        result = dh.fit_frames(plate.problem(), noisy(temperatures), plate.camera(face))
        error, cover = scores(result, truth)
        assert error < 0.08
        assert cover > 0.85
        assert np.median(result.std[truth > 2e4]) < 0.01 * truth.max()
        assert result.noise == pytest.approx(0.05, rel=0.03)
        assert result.warnings == ()


@pytest.mark.parametrize("face", ["front", "back"])
@pytest.mark.parametrize("name", FLUXES)
def test_the_band_covers_other_fluxes(name, face):
    temperatures, truth = simulated(name)
    result = fitted(noisy(temperatures[face]), face)
    assert_good(result, truth, 0.1 if name == "disc" else 0.08)
    assert not any("sheer step" in one or "stand apart" in one for one in result.warnings)


def test_the_reported_sideways_share_is_the_error_of_leaving_it_out():
    frames, truth = spot()
    apart = fitted(frames, pixel_size=None)
    assert scores(apart, truth, LAST)[0] == pytest.approx(fitted(frames).sideways, abs=0.03)
    assert apart.sideways is None


def test_no_flux_is_found_in_noise():
    result = fitted(noisy(np.full((120, 40, 48), 20.0)), "back")
    assert np.abs(result.value / result.std).max() < 3
    assert np.abs(result.value).max() < 20
    assert result.warnings == ()


def test_frames_with_no_noise():
    temperatures, truth = simulated("spot")
    result = fitted(temperatures["back"], "back")
    assert scores(result, truth, LAST)[0] < 0.01


def test_counts_with_offsets_and_every_fault():
    frames, truth = spot("back")
    random = np.random.default_rng(1)
    frames += random.normal(0, 2, PLATE.shape)
    counts = np.ma.array(np.round((frames + 273.15) / 0.02).astype(np.uint16))
    counts[:, 24, 30] = counts[:, 26, 25] = 0
    counts[:, 3, 3] += random.integers(0, 300, len(counts), np.uint16)
    counts[[60, 61]] = 0
    counts[random.random(counts.shape) < 0.01] = np.ma.masked
    counts[40] = counts[39]
    mask = np.zeros(PLATE.shape, bool)
    mask[:6, 36:] = True
    kept = np.delete(np.arange(len(counts)), [20, 50, 51, 52])
    settings = {"frame_rate": None, "times": PLATE.times[kept], "mask": mask, "rest_frames": 10}
    result = fitted(counts[kept], "back", scale=0.02, offset=-273.15, **settings)
    assert_good(result, truth[kept])
    assert np.isnan(result.value[:, mask]).all()
    np.testing.assert_allclose(result.value[:-LAST, 24, 30], truth[kept][:-LAST, 24, 30], atol=1e4)
    assert len(result.warnings) == 5


@pytest.mark.parametrize("kind", ["lag", "flicker", "blur"])
def test_noise_that_is_not_white(kind):
    temperatures, truth = simulated("spot")
    white = np.random.default_rng(2).normal(0, 0.05, truth.shape)
    noise = {
        "lag": scipy.signal.lfilter([0.7], [1, -0.7], white, axis=0),
        "flicker": white + white[:, :1, :1],
        "blur": (white + np.roll(white, 1, 1) + np.roll(white, 1, 2)) / np.sqrt(3),
    }
    result = fitted(temperatures["back"] + noise[kind], "back")
    assert_good(result, truth)
    assert result.warnings == ()


def test_uneven_emissivity_is_not_magnified_through_the_wall():
    frames, truth = spot("back")
    gains = np.random.default_rng(3).normal(1, 0.01, PLATE.shape)
    result = fitted(20 + (frames - 20) * gains, "back")
    assert scores(result, truth, LAST)[0] < 0.15
    assert "differ in gain" in result.warnings[0]


def test_a_clipped_spot_is_blank_and_named():
    frames, _ = spot()
    result = fitted(np.minimum(frames, 40))
    assert np.isnan(result.peak[frames.max(axis=0) > 42]).all()
    assert "end of the camera's range" in result.warnings[0]


def test_heating_in_the_frames_at_rest_is_named():
    assert any("not at rest" in one for one in fitted(spot()[0], rest_frames=30).warnings)


def test_a_line_scan():
    temperatures, truth = simulated("stripes")
    result = fitted(noisy(temperatures["back"][:, 0]), "back", pixel_size=1e-3)
    assert_good(result, truth[:, 0], 0.08)
    np.testing.assert_allclose(result.power[:-LAST], truth[:-LAST, 0].sum(axis=1) * 1e-3, atol=100)


def test_chunks_and_scratch_files_change_nothing(tmp_path, monkeypatch):
    frames, _ = spot()
    whole = fitted(frames)
    monkeypatch.setattr(stack, "CHUNK_VALUES", 30_000)
    monkeypatch.setattr(workspace, "LARGEST_IN_MEMORY", 0)
    shares = []
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["frames"] = frames
        arguments = PLATE.problem(), file["frames"], PLATE.camera("front")
        parts = dh.fit_frames(
            *arguments, out=tmp_path / "out.h5", progress=lambda _, share: shares.append(share)
        )
        with pytest.raises(dh.InputError, match="new name"):
            dh.fit_frames(*arguments, out=tmp_path / "out.h5")
    np.testing.assert_allclose(parts.value, whole.value, atol=1)
    np.testing.assert_allclose(parts.std, whole.std, rtol=0.01)
    np.testing.assert_allclose(parts.power, whole.power, atol=1e-4)
    parts.close()
    assert len(set(shares)) > 8
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.h5", "out.h5"]


def test_the_estimator_is_the_fit_and_has_gradients():
    frames, truth = spot()
    result = fitted(frames)
    np.testing.assert_allclose(
        jax.jit(lambda f: result.estimator(f))(frames), result.value, atol=0.01
    )

    def weighted(frames, conductivity):
        body = dh.Slab(dh.Layer(0.002, dh.Material(conductivity, 7800, 500)))
        problem = dh.Problem(body, PLATE.problem().boundaries, 20, temperature_unit="C")
        return (result.estimator(frames, problem) * truth).mean()

    def value(*arguments):
        return float(compiled(*arguments))

    compiled = jax.jit(weighted)
    by_frames, by_conductivity = jax.jit(jax.grad(weighted, (0, 1)))(frames, 15.0)
    assert float(by_conductivity) == pytest.approx(
        (value(frames, 15.01) - value(frames, 14.99)) / 0.02, rel=1e-4
    )
    change = np.random.default_rng(4).normal(size=frames.shape)
    expected = value(frames + change, 15.0) - value(frames, 15.0)
    assert float(np.sum(by_frames * change)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("settings", [{}, {"noise": 0.05}])
def test_a_fast_sweep_is_not_taken_for_noise(settings):
    def sweep(t, y, x):
        return 1e5 * np.exp(-((x - 0.015 * (t - 1)) ** 2) / (2 * 0.0012**2)) + 0 * y

    result = fitted(noisy(PLATE.temperatures(sweep)["front"]), **settings)
    assert_good(result, PLATE.truth(sweep), 0.08)
    assert result.noise == pytest.approx(0.05, rel=0.15)


def test_a_record_that_starts_in_the_heating_is_named():
    frames = np.concatenate([spot()[0][30:], spot()[0][:-31:-1]])
    assert any("vary smoothly" in one for one in fitted(frames).warnings)


@pytest.mark.parametrize("face", ["front", "back"])
def test_heat_that_crosses_the_edge_is_named_and_not_magnified(face):
    plate = Plate(shape=(80, 96), frames=120, rate=20.0)
    flux = lambda t, y, x: moving_spot(t, y + 0.01, x)  # noqa: E731
    frames, truth = noisy(plate.temperatures(flux)[face])[:, 20:60], plate.truth(flux)[:, 20:60]
    result = dh.fit_frames(plate.problem(), frames, plate.camera(face))
    assert scores(result, truth, LAST)[0] < 0.2
    assert result.peak[result.hottest] == pytest.approx(2e5, rel=0.1)
    assert any("cross" in one and "edge" in one for one in result.warnings)


def test_frames_that_leap_are_not_magnified_through_the_wall():
    frames, truth = spot("back")
    frames[40] += 3
    frames[70:73] = noisy(np.full((3, *PLATE.shape), 28.0))
    result = fitted(frames, "back")
    assert_good(result, truth)
    (warning,) = result.warnings
    assert "dropped: 4 of 120" in warning


@pytest.mark.parametrize("face", ["front", "back"])
def test_a_background_is_named_and_cropping_mends_it(face):
    temperatures, truth = simulated("uniform")
    frames = temperatures[face].copy()
    frames[:, :, :8] = 20
    frames[:, :, 8] = (frames[:, :, 8] + 20) / 2
    assert any("sheer step" in one for one in fitted(noisy(frames), face).warnings)
    result = fitted(noisy(frames)[:, :, 9:], face)
    assert_good(result, truth[:, :, 9:], 0.08)
    assert result.warnings == ()


def test_a_pixel_size_in_millimetres_is_named():
    assert "48 m across" in fitted(spot()[0], pixel_size=1.0).warnings[0]
