"""Run every experiment and benchmark, each in a process of its own: `python -m experiments`."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def main():
    failed = []
    for path in sorted(Path(__file__).parent.rglob("[a-z]*.py")):
        # example_logs rewrites files of the package, so it runs only when asked for by name.
        if "\ndef main(" in path.read_text(encoding="utf-8") and path.stem != "example_logs":
            module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            print(f"\n== {module}", flush=True)
            if subprocess.run([sys.executable, "-m", module], cwd=ROOT, check=False).returncode:
                failed.append(module)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
