"""The `testbed` command."""


def main() -> None:
    import os

    # Set before numpy loads, and inherited by a sweep's workers: the matrices here are small.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    from testbed.cli.app import app

    app(prog_name="testbed")
