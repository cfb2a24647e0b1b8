"""A whole `diffheat fit`, report included, against the imports that it cannot do without.

Its arguments are a command, a case file and any options. Without them it fits every example.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from diffheat import examples

EXAMPLES = sorted(Path(examples.__file__).parent.glob(f"*/{examples.CASE}"))


def seconds(*arguments, **variables):
    """The elapsed time of a fresh Python process."""
    start = time.perf_counter()
    command, environment = [sys.executable, *map(str, arguments)], os.environ | variables
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def time_command(command, case, *options):
    with tempfile.TemporaryDirectory() as folder:

        def run():
            arguments = ("-m", "diffheat", command, case, *options, "--out", Path(folder, "out"))
            return seconds(*arguments, JAX_COMPILATION_CACHE_DIR=str(Path(folder, "cache")))

        def imports():
            return seconds("-c", "import jax, matplotlib.pyplot")

        before, first, between, second, after = imports(), run(), imports(), run(), imports()
    unit = statistics.median([before, between, after])
    print(
        f"{'/'.join(Path(case).parts[-2:]):<36} first {first:5.1f} s, second {second:5.1f} s: "
        f"{first / unit:4.1f} and {second / unit:3.1f} times the imports' {unit:.2f} s",
        flush=True,
    )


def main():
    for case in EXAMPLES:
        time_command("fit", case)


if __name__ == "__main__":
    time_command(*sys.argv[1:]) if sys.argv[1:] else main()
