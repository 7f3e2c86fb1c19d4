"""This checkout's time over another's, for whole commands: `versions.py OTHER_CHECKOUT`."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

ROUNDS = 3
COMMANDS = (
    "--help",
    "design configs/paper.toml",
    "calibrate configs/paper.toml --out {out}/bench.h5",
    "run configs/paper.toml --out {out}/run",
    "analyze {out}/run",
    "export {out}/run --out {out}/run.h5",
)


def seconds(checkout):
    with tempfile.TemporaryDirectory() as out:
        for command in COMMANDS:
            words, start = command.format(out=out).split(), time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "testbed", *words],
                cwd=checkout,
                check=True,
                capture_output=True,
            )
            yield time.perf_counter() - start


checkouts = (Path(__file__).parents[1], Path(sys.argv[1]))
rounds = [[list(seconds(checkout)) for checkout in checkouts] for _ in range(ROUNDS)]
for number, command in enumerate(COMMANDS):
    here_s, there_s = (median(each[side][number] for each in rounds) for side in (0, 1))
    print(f"{command.split()[0]}: {here_s:.2f} s against {there_s:.2f} s, {here_s / there_s:.2f}")
