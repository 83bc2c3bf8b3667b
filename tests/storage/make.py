"""Store a fit of each kind, with its answers, in a folder named for the version that runs this.

Run it once for each new format, with that release of mejax and tests/ on the path:
`python -m storage.make`. Never make a released version's folder again.
"""

import gzip
import json
import pickle
import sys
import warnings
from pathlib import Path

import mejax as mj
from storage.fits import FITS, answers, fitted


def without_paths(data):
    """Blank out the folder of mejax, which 0.1.0 pickled with the code of a quasi family."""
    root = bytes(Path(mj.__file__).parents[1])
    return data.replace(root, b"_" * len(root))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mj.MejaxWarning)  # the tables are small
    folder = Path(__file__).parent / f"v{mj.__version__}"
    folder.mkdir(exist_ok=True)
    expected = {}
    for name in FITS:
        fit = fitted(name)
        expected[name] = answers(fit)
        fit.summary()  # so that whatever it keeps is pickled too
        data = without_paths(pickle.dumps(fit))
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(data, mtime=0))
    record = {"python": sys.version_info[:2], "answers": expected}
    if mj.__version__ != "0.1.0":
        from storage.layout import layout

        (folder / "layout.json").write_text(json.dumps(layout(), indent=1) + "\n")
    (folder / "answers.json").write_text(json.dumps(record) + "\n")
