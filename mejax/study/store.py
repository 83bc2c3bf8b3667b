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

import numpy as np
from filelock import FileLock, Timeout

from .._errors import InputError, warn
from .._files import PARTIAL, write_atomically
from .._version import __version__
from .chunks import Results, Task

FORMAT = "mejax-study"
VERSION = 1
MANIFEST = "study.json"
LOCK = ".lock"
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
    if manifest.get("version") != VERSION:
        raise InputError(
            f"{path} has format version {manifest.get('version')}; this mejax reads {VERSION}. "
            "Upgrade mejax."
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


def write_chunk(folder: Path, task: Task, results: Results) -> None:
    """Write the results of one task."""
    buffer = io.BytesIO()
    np.savez(buffer, task=np.array(task), **results._asdict())
    write_atomically(
        folder / f"chunk-{task.condition:04d}-{task.start:09d}-{task.stop:09d}.npz",
        buffer.getvalue(),
    )


def _read_chunk(path: Path, task: Task, methods: int, terms: list[int]) -> Results | None:
    """Return a chunk's results, or None if it is damaged. `terms` counts each condition's."""
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:  # read whole, so that the checksums are tested
            for name in ("task", *Results._fields):
                arrays[name] = np.load(io.BytesIO(archive.read(f"{name}.npy")))
        is_this_task = tuple(arrays.pop("task")) == task
        shape = (methods, task.stop - task.start, terms[task.condition])
    except Exception:  # a damaged archive can fail in a dozen ways
        return None
    results = Results(**arrays)
    has_its_shapes = [values.shape for values in results] == [shape, shape, shape[:2]]
    return results if is_this_task and has_its_shapes else None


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


def _check(folder: Path, study: dict[str, Any]) -> dict[str, Any] | None:
    """Return the folder's manifest, or None if it is empty. Refuse one with anything else."""
    if (folder / MANIFEST).exists():
        manifest = read_manifest(folder)
        as_text = partial(json.dumps, sort_keys=True)
        saved = manifest["study"]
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
