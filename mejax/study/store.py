"""A study on disk: `study.json`, and an NPZ file for each finished range of replicates."""

import io
import json
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from filelock import FileLock, Timeout

from .._errors import InputError, warn
from .._files import PARTIAL, write_atomically
from .._version import __version__
from .chunks import Task
from .replicates import BLANKS, ERROR, STATISTIC, Extra, Results

FORMAT = "mejax-study"
VERSION = 2
FIRST_WITH_EXTRAS = 2  # version 1 held no intervals, statistics, messages or factors
MANIFEST = "study.json"
LOCK = ".lock"
_ARRAYS = ("params", "se", "status")
_CHUNK = re.compile(r"chunk-(\d+)-(\d+)-(\d+)\.npz")


def versions() -> dict[str, str]:
    """Return the versions of the packages that decide a study's numbers."""
    return {
        "mejax": __version__,
        **{name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "llvmlite")},
    }


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return the checked manifest of a saved study."""
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_text("utf-8"))
    except OSError as error:
        raise InputError(
            f"{folder} holds no study: cannot read {MANIFEST} ({error.strerror})."
        ) from None
    except ValueError:
        raise InputError(f"{path} is damaged: it is not JSON.") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(f"{path} is not a mejax study.")
    if manifest.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {manifest.get('version')}; this mejax reads up to "
            f"{VERSION}. Upgrade mejax."
        )
    study = manifest.get("study")
    if (
        not isinstance(manifest.get("reps"), int)
        or not isinstance(study, dict)
        or not {"designs", "methods", "n", "seed"} <= study.keys()
    ):
        raise InputError(f"{path} is damaged: a part of it is missing.")
    # A study that lacks a choice was saved when there was only one.
    study.setdefault("cov_type", "HC0")
    for entry in study["designs"] if isinstance(study["designs"], list) else ():
        design = entry.get("design") if isinstance(entry, dict) else None
        if isinstance(design, dict) and design.get("model") == "Spatial":
            design.setdefault("floor", False)
    return manifest


def write_manifest(folder: Path, study: dict[str, Any], reps: int, **extras: Any) -> None:
    """Write the manifest, from a plan's description."""
    manifest = {"format": FORMAT, "version": VERSION, "study": study, "reps": reps, **extras}
    write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1).encode())


def _array_name(extra: Extra) -> str:
    """Return the name of an extra in a chunk, such as "df.0" or "statistic.1.r2"."""
    name = f"{extra.kind}.{extra.method}"
    return f"{name}.{quote(extra.name, safe='')}" if extra.kind == STATISTIC else name


def _extra_named(name: str) -> Extra:
    kind, method, *rest = name.split(".", 2)
    return Extra(int(method), kind, *map(unquote, rest))


def _chunk_path(folder: Path, task: Task) -> Path:
    return folder / f"chunk-{task.condition:04d}-{task.start:09d}-{task.stop:09d}.npz"


def write_chunk(folder: Path, task: Task, results: Results) -> None:
    """Write the results of one task."""
    arrays: dict[str, Any] = {"task": np.array(task)}
    arrays |= {name: getattr(results, name) for name in _ARRAYS}
    for extra, values in results.extras.items():
        arrays[_array_name(extra)] = values.astype(str) if extra.kind == ERROR else values
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_atomically(_chunk_path(folder, task), buffer.getvalue())


def remove_chunk(folder: Path, task: Task) -> None:
    """Remove the results of one task, so that its replicates count as not yet run."""
    _chunk_path(folder, task).unlink()


def _read_chunk(path: Path, task: Task, methods: int, terms: list[int]) -> Results | None:
    """Return a chunk's results, or None if it is damaged. `terms` counts each condition's."""
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:  # read whole, so that the checksums are tested
            for name in archive.namelist():
                arrays[name.removesuffix(".npy")] = np.load(io.BytesIO(archive.read(name)))
        is_this_task = tuple(arrays.pop("task")) == task
        shape = (methods, task.stop - task.start, terms[task.condition])
        params, se, status = (arrays.pop(name) for name in _ARRAYS)
        extras = {_extra_named(name): values for name, values in arrays.items()}
    except Exception:  # a damaged archive can fail in a dozen ways
        return None
    if not is_this_task or [params.shape, se.shape, status.shape] != [shape, shape, shape[:2]]:
        return None
    results = Results(params, se, status, extras)
    for extra, values in extras.items():
        is_known = extra.kind in BLANKS and 0 <= extra.method < methods
        if not is_known or values.shape != results.shape_of(extra):
            return None
    return results


def read_chunks(
    folder: Path, study: dict[str, Any], damaged: list[Path]
) -> Iterator[tuple[Task, Results]]:
    """Yield the sound chunks. The paths of the others are added to `damaged`, with a warning."""
    terms = [len(design["terms"]) for design in study["designs"] for _ in study["n"]]
    for path in sorted(folder.iterdir()):
        match = _CHUNK.fullmatch(path.name)
        if match is None:
            continue
        task = Task(*map(int, match.groups()))
        results = _read_chunk(path, task, len(study["methods"]), terms)
        if results is None:
            damaged.append(path)
            warn(f"{path} is damaged, so its replicates count as not yet run.")
        else:
            yield task, results


def different(folder: Path, what: str) -> InputError:
    """Return the error for a folder that holds another study. `what` says how it differs."""
    return InputError(
        f"{folder} holds a different study ({what}). It was left as it was; choose another folder."
    )


def _without_factors(study: dict[str, Any]) -> dict[str, Any]:
    """Return a description without its factors, which only spell out the designs' labels."""
    return study | {"designs": [entry | {"factors": {}} for entry in study["designs"]]}


def _check(folder: Path, study: dict[str, Any]) -> dict[str, Any] | None:
    """Return the folder's manifest, or None if it is empty. Refuse one with anything else."""
    if (folder / MANIFEST).exists():
        manifest = read_manifest(folder)
        as_text = partial(json.dumps, sort_keys=True)
        saved = _without_factors(manifest["study"])
        study = _without_factors(study)
        changed = [key for key in study if as_text(saved.get(key)) != as_text(study[key])]
        if changed:
            is_singular = len(changed) == 1 and changed[0] not in ("designs", "methods")
            verb = "differs" if is_singular else "differ"
            raise different(folder, f"its {' and '.join(changed)} {verb}")
        return manifest
    if any(not path.name.startswith(".") for path in folder.iterdir()):
        raise InputError(f"{folder} holds other files and no study. Choose a new or empty folder.")
    return None


@contextmanager
def claimed(folder: Path, study: dict[str, Any]) -> Iterator[dict[str, Any] | None]:
    """Hold the folder for one run. The system frees the lock if the run is killed."""
    lock = FileLock(folder / LOCK, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _check(folder, study)  # before the lock, which would add a file
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run is using {folder}. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot use {folder} for the study: {error.strerror}.") from None
    try:
        yield _check(folder, study)
    finally:
        lock.release()


def tidy(folder: Path, damaged: list[Path]) -> None:
    """Remove damaged chunks, and any file that a killed run left half written."""
    for path in (*damaged, *folder.glob(f".*{PARTIAL}")):
        path.unlink()
