"""Importing diffheat turns on 64-bit numbers."""

import subprocess
import sys

import pytest


@pytest.mark.slow
def test_import_turns_on_64_bits_before_or_after_jax_unless_told_not_to():
    def bits(imports, **environment):
        code = f"import {imports}; print(jax.numpy.ones(1).dtype)"
        done = subprocess.run(
            [sys.executable, "-c", code],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        return done.stdout.strip()

    assert bits("jax, diffheat") == bits("diffheat, jax") == "float64"
    assert bits("diffheat, jax", JAX_ENABLE_X64="0") == "float32"
