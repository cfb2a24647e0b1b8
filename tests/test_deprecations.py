"""The settings in pyproject.toml make our deprecation warnings errors."""

import warnings

import pytest

CATEGORIES = [DeprecationWarning, PendingDeprecationWarning, FutureWarning]


def warn_from(module, category, stacklevel):
    names = {"__name__": module, "warn": warnings.warn, "category": category}
    exec(f"warn('going', category, stacklevel={stacklevel})", names)


@pytest.mark.parametrize("category", CATEGORIES)
@pytest.mark.parametrize("stacklevel", [1, 2, 4])
def test_a_deprecation_is_an_error_whichever_frame_it_names(category, stacklevel):
    with pytest.raises(category):
        warn_from("diffheat.anywhere", category, stacklevel)


def test_a_deprecated_call_within_a_library_is_only_shown():
    with warnings.catch_warnings(record=True) as shown:
        warn_from("equinox._module", DeprecationWarning, 1)
    assert len(shown) == 1
