"""Imports point one way, and importing turns on 64-bit numbers."""

import ast
import subprocess
import sys

from support import ROOT

LEVELS = {
    "errors": 0,
    "progress": 0,
    "numerics": 1,
    "model": 2,
    "solvers": 3,
    "inverse": 4,
    "methods": 5,
    "files": 5,
    "examples": 5,
    "report": 5,
    "cli": 6,
    "__main__": 7,
}
# A result prints and plots itself through the report, which it imports only when asked to.
UPWARD = {("inverse/result.py", "report")}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        parts = [name.split(".") for name in names]
        yield from (
            part[1]
            for part in parts
            if part[0] == "diffheat" and part[1:2] != ["__version__"] and part[1:]
        )


def test_imports_point_one_way():
    package, upward = ROOT / "diffheat", set()
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        name = path.relative_to(package)
        own = name.parts[0].removesuffix(".py")
        upward |= {
            (name.as_posix(), part) for part in imported_parts(path) if LEVELS[part] > LEVELS[own]
        }
    assert upward == UPWARD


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
