"""A whole `diffheat fit`, report included, against the imports that it cannot do without.

It takes a case file as its argument, and otherwise uses the first example.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from diffheat import examples

WALL = Path(examples.__file__).parent / "wall" / examples.CASE


def seconds(*arguments, **variables):
    """The elapsed and the processor time of a fresh Python process."""
    before, start = os.times(), time.perf_counter()
    command, environment = [sys.executable, *map(str, arguments)], os.environ | variables
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])


def main(case=WALL, *options):
    with tempfile.TemporaryDirectory() as folder:

        def fit():
            arguments = ("-m", "diffheat", "fit", case, *options, "--out", Path(folder, "out"))
            return seconds(*arguments, JAX_COMPILATION_CACHE_DIR=str(Path(folder, "cache")))

        def imports():
            return seconds("-c", "import jax, matplotlib.pyplot")

        bases, runs = zip(*[(imports(), fit()) for _ in range(4)], strict=True)
    base = min(bases)
    print(f"{'import jax, matplotlib.pyplot':<32}{base[0]:6.2f} s, processor {base[1]:.2f} s")
    for name, run, target in (("first run", runs[0], 6), ("later runs", min(runs[1:]), 3)):
        print(
            f"{name:<32}{run[0]:6.2f} s, processor {run[1]:.2f} s: {run[0] / base[0]:.1f} and "
            f"{run[1] / base[1]:.1f} times the imports (target: at most {target})"
        )


if __name__ == "__main__":
    main(*sys.argv[1:2])
