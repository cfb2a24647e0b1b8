"""A million rows through `read_log`, against `pandas.read_csv` on the clean file."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from diffheat.files.logs import read_log
from experiments.benchmark.timing import measure, ratio, show

ROWS = 1_000_000


def simulated():
    """A time and four thermocouples at 10 Hz."""
    times = np.arange(ROWS) / 10
    noise = np.random.default_rng(0).normal(0, 0.05, (4, ROWS))
    readings = {f"TC{k + 1}": 220 + 200 * np.sin(times / 900 + k) + noise[k] for k in range(4)}
    return pd.DataFrame({"time": times, **readings}).round(3)


def variants(frame, clean):
    """The same readings as other programs save them, by name."""
    header, body = clean.split("\n", 1)
    rows = body.splitlines()
    untidy = list(rows)
    untidy[500::1000] = [row.rpartition(",")[0] + ",OPEN" for row in rows[500::1000]]
    european = "\r\n".join(untidy).replace(",", ";").replace(".", ",")
    preamble = "Prüfstand 3\r\n\r\nZeit;TC1;TC2;TC3;TC4\r\ns;°C;°C;°C;°C\r\n"
    ticks = np.round(frame["time"].to_numpy() * 1000).astype("timedelta64[ms]")
    stamps = (np.datetime64("2024-03-01T10:00") + ticks).astype(str).tolist()
    dated = (f'"{stamp}",{row.partition(",")[2]}' for stamp, row in zip(stamps, rows, strict=True))
    return {
        "clean": clean.encode(),
        "cp1252, semicolons, faults, footer": f"{preamble}{european}\r\nEnde\r\n".encode("cp1252"),
        "UTF-16 with tabs": clean.replace(",", "\t").encode("utf-16"),
        "aligned with spaces": clean.replace(",", "   ").encode(),
        "quoted dates": "\n".join([header, *dated, ""]).encode(),
    }


def main():
    frame = simulated()
    clean = frame.to_csv(index=False, lineterminator="\n")
    with tempfile.TemporaryDirectory() as folder:
        reference, path = Path(folder, "clean.csv"), Path(folder, "log.csv")
        reference.write_text(clean)
        for name, content in variants(frame, clean).items():
            path.write_bytes(content)
            # Timed in turns, so that a change in the machine's load affects both.
            readers = (lambda: pd.read_csv(reference), lambda: read_log(path))
            turns = [[measure(reader, budget=0) for reader in readers] for _ in range(3)]
            peer, timing = (
                min(runs, key=lambda run: run.warm) for runs in zip(*turns, strict=True)
            )
            np.testing.assert_allclose(timing.value.times, frame["time"], rtol=0, atol=1e-9)
            np.testing.assert_array_equal(timing.value["TC1"], frame["TC1"])
            target = 1.5 if name == "clean" else 3
            show("pandas.read_csv, clean", peer)
            show(f"read_log, {name}", timing)
            ratio("read_log over pandas.read_csv", timing.warm / peer.warm, f"under {target}")


if __name__ == "__main__":
    main()
