"""The faults of a stack are found, and mended so that a smooth field comes back."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diffheat as dh
from diffheat.logs.frames.filling import Filling
from diffheat.logs.frames.stack import Frames
from diffheat.logs.frames.video import Video
from diffheat.progress import silent


def field(noise=0.05, seed=0):
    t, y, x = np.ogrid[:60, :12, :14]
    clean = 20 + 0.5 * np.maximum(t - 10, 0) * np.exp(-((x - 6) ** 2 + (y - 5) ** 2) / 30)
    return clean + np.random.default_rng(seed).normal(0, noise, clean.shape)


def video(values, unit="C", **others):
    return Video(Frames.of(values), dh.Camera(face="front", frame_rate=10, **others), unit, silent)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.sampled_from([0, 0.002, 0.02, 0.5]), st.sampled_from([0, 0.01, 0.1]), st.integers(0, 99))
def test_sound_frames_have_no_faults(noise, step, seed):
    frames = field(noise, seed)
    found = video(np.round(frames / step).astype(int), scale=step) if step else video(frames)
    assert found.warnings() == []


def test_each_fault_is_told_from_the_others():
    frames = np.minimum(field(), 42.0)
    frames[:, 1, 1] = 0
    frames[:, 2, 12] += np.random.default_rng(1).normal(0, 2, 60)
    frames[:, 9, 9] = np.nan
    frames[20:30, 10, 2] = np.nan
    frames[15], frames[31] = np.nan, frames[30]
    survey = video(frames).survey
    found = {name: np.argwhere(one).tolist() for name, one in survey.faults.items()}
    assert [5, 6] in found.pop("clipped")
    assert found == {
        "dead": [[1, 1]],
        "flickering": [[2, 12]],
        "masked": [[9, 9]],
        "interrupted": [[10, 2]],
    }
    assert np.flatnonzero(~survey.observed).tolist() == [15, 31]


def test_short_gaps_are_interpolated_and_the_frames_are_left_alone():
    clean = field(0)
    frames = clean.copy()
    frames[20:23, 5, 6] = frames[0, 4, 4] = frames[40, 3, 3] = np.nan
    before = frames.copy()
    np.testing.assert_allclose(
        video(frames).rises(slice(0, 60)), clean.reshape(60, -1) - 20, atol=1e-9
    )
    np.testing.assert_array_equal(frames, before)


def test_a_hole_keeps_the_curvature():
    y, x = np.mgrid[:12, :14]
    bowl = (x - 3.0) ** 2 + 2 * (y - 4.0) ** 2
    bad = (np.abs(x - 7) < 2) & (np.abs(y - 6) < 2)
    frames = np.where(bad, np.nan, bowl).reshape(1, -1)
    Filling(bad, smooth=True).fill(frames)
    np.testing.assert_allclose(frames[0], bowl.ravel(), atol=0.15)


@pytest.mark.parametrize(
    ("unit", "reading"), [("K", 293.15), ("F", 68.0), ("C", 20.0), (None, 20.0)]
)
def test_the_files_unit_is_converted(unit, reading):
    assert video(Frames(np.full((9, 2), reading), unit=unit)).start == pytest.approx(20)


def test_counts_need_a_scale():
    with pytest.raises(dh.InputError, match="scale"):
        video(field().astype(np.uint16))


@pytest.mark.parametrize(
    ("times", "words"), [(range(59), "60 frames and 59 times"), ([0] * 60, "frames 1 and 2")]
)
def test_bad_times(times, words):
    with pytest.raises(dh.InputError, match=words):
        Video(Frames(field()), dh.Camera(face="back", times=list(times)), "C", silent)


def test_black_and_torn_frames_and_a_pixel_that_sticks():
    frames = field()
    frames[0] = frames[30, 6:] = 0
    frames[25:, 5, 5] = frames[25, 5, 5]
    found = video(frames)
    assert np.argwhere(found.bad).tolist() == [[5, 5]]
    assert found.start == pytest.approx(20, abs=0.02)
    error = found.rises(slice(1, 60)) - (field(0)[1:].reshape(59, -1) - 20)
    assert np.abs(error[:, found.good]).max() < 0.4


def test_an_offset_keeps_the_size_of_the_files_degree():
    assert video(Frames(field(), unit="F"), offset=0.5).scale == pytest.approx(5 / 9)


@pytest.mark.parametrize("copies", [2, 3])
def test_an_export_that_repeats_every_frame(copies):
    found = video(field().repeat(copies, axis=0))
    later = np.arange(3 * copies, 60 * copies)
    np.testing.assert_array_equal(found.observed[later], later % copies == 0)
    assert not found.bad.any()


def test_a_reading_of_zero_on_the_way_down_is_kept():
    frames = np.round(12 - np.minimum(field() - 20, 12 + field(seed=1) - field(0)), 1)
    found = video(frames)
    assert found.warnings() == []
    np.testing.assert_allclose(found.rises(slice(0, 60)), (frames - frames[0]).reshape(60, -1))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["levels of their own", "noise hidden by rounding"])
def test_clipped_pixels_are_all_found(kind, sign):
    if kind == "levels of their own":
        frames = np.minimum(field(), 30) + np.random.default_rng(1).normal(0, 0.3, (12, 14))
    else:
        frames = np.minimum(field(0.005), 30).round(1)
    found = video(100 + sign * frames)
    assert found.bad[field(0)[-6] > 30].all()
    assert not found.bad[field(0)[-1] < 29.8].any()
    assert any("end of the camera's range" in one for one in found.warnings())


@pytest.mark.parametrize("noise", [0, 0.01, 0.04, 0.1])
@pytest.mark.parametrize("history", ["peak", "plateau", "sweep"])
def test_a_true_peak_or_plateau_is_no_fault(history, noise):
    t, y, x = np.ogrid[:300, :12, :14]
    rise = {
        "peak": np.sin(t / 100) ** 2,
        "plateau": -np.expm1(-t / (25 + x + y)),
        "sweep": np.clip((t - 20 - 3 * x) / 10, 0, 1),
    }
    clean = 20 + 5 * rise[history] * (1 - 1e-4 * (x + y))
    frames = np.round(clean + np.random.default_rng(0).normal(0, noise, clean.shape), 1)
    assert not video(frames).bad.any()


def test_a_pixel_on_the_border_of_two_steps_does_not_flicker():
    random = np.random.default_rng(0)
    rise = 3 * np.clip((np.arange(200)[:, None, None] - 20) / 30, 0, 1)
    frames = random.normal(20, 0.3, (20, 24)) + rise + random.normal(0, 0.01, (200, 20, 24))
    assert not video(frames.round(1)).survey.faults["flickering"].any()


def test_infinity_is_missing_beside_a_fill():
    frames = Frames(np.array([[1.0, np.inf, -9.0]]), fill=-9.0)
    np.testing.assert_array_equal(frames.read(slice(1)), [[1, np.nan, np.nan]])


@pytest.mark.parametrize(
    ("where", "words"),
    [
        (np.s_[30], "at 3 s"),
        (np.s_[30:33], "at 3"),
        (np.s_[0], "at 0 s"),
        (np.s_[-1], "at 5.9 s"),
        (np.s_[30, 5, 6], "at 3 s, at index [5, 6]"),
    ],
)
def test_a_leap_is_named(where, words):
    frames = field()
    frames[where] += 4
    found = video(frames)
    (warning,) = found.warnings()
    assert words in warning
    assert found.observed.all()


@pytest.mark.parametrize("start", [0.01, 0.5, 29.5, 29.95])
@pytest.mark.parametrize("power", [-0.5, 0.5, 1])
def test_a_flash_or_a_switch_on_a_half_space_is_no_leap(start, power):
    since = np.arange(60) - start
    rise = 10 * (since > 0) * np.abs(since) ** power
    assert video(field() + rise[:, None, None]).warnings() == []


def test_a_burst_with_a_short_tail_is_no_leap():
    frames = field()
    frames[29:36] += np.array([13, 120, 32, 18, 14, 10, 7])[:, None, None]
    frames[36:] += 5
    assert video(frames).warnings() == []


def test_counts_that_are_saved_as_floats_are_named():
    counts = np.round(10 * field())
    assert "whole numbers" in video(counts).warnings()[0]
    assert video(counts, scale=0.1).warnings() == []


def test_a_scale_that_overrules_the_files_unit_is_named():
    frames = Frames(np.round(100 * (field() + 273.15)).astype(int), unit="K")
    assert "states its frames in K" in video(frames, scale=0.01).warnings()[0]
    assert video(frames, scale=0.01, offset=-273.15).warnings() == []
    assert video(frames, "K", scale=0.01).warnings() == []


@pytest.mark.parametrize(
    ("steps", "count"), [([1] * 9 + [50] + [1] * 50, 1), ([1] * 9 + [50] * 51, 0)]
)
def test_a_pause_is_named_and_a_slower_rate_is_not(steps, count):
    camera = dh.Camera(face="front", times=np.cumsum(steps))
    found = Video(Frames(20 + field() - field(0)), camera, "C", silent).warnings()
    assert ["from 9 to 59 s" in one for one in found] == [True] * count
