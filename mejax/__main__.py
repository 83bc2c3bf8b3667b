"""The process that runs the command, as `mejax` or `python -m mejax`."""

import gc

from .cli import main


def run() -> None:
    # Searching the imported libraries for garbage would take a quarter of a short run.
    gc.set_threshold(200_000)
    try:
        main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
