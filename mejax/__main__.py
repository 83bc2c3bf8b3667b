"""The process that runs the command, as `mejax` or `python -m mejax`."""

import gc
import io
import sys

from .cli import main


def run() -> None:
    # Searching the imported libraries for garbage would take a quarter of a short run.
    gc.set_threshold(200_000)
    # A console in a legacy encoding cannot show every name, so the rest are spelt out.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
