"""Where the tests find the reference cases and the measured data."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"
SHARED = ROOT.parent / "shared"

needs_measurements = pytest.mark.skipif(
    not (SHARED / "data").is_dir(), reason="the measured data is not beside the checkout"
)
