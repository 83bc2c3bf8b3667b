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

FORMAT, VERSION = "mejax-study", 1
MANIFEST, LOCK = "study.json", ".lock"
_CHUNK = re.compile(r"chunk-(\d+)-(\d+)-(\d+)\.npz")


def versions() -> dict[str, str]:
    return {
        "mejax": __version__,
        **{name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "llvmlite")},
    }


def read_manifest(folder: Path) -> dict[str, Any]:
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
    manifest = {"format": FORMAT, "version": VERSION, "study": study, "reps": reps, **extras}
    write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1).encode())


def write_chunk(folder: Path, task: Task, results: Results) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, task=np.array(task), **results._asdict())
    write_atomically(
        folder / f"chunk-{task.condition:04d}-{task.start:09d}-{task.stop:09d}.npz",
        buffer.getvalue(),
    )


def read_chunks(
    folder: Path, study: dict[str, Any], damaged: list[Path]
) -> Iterator[tuple[Task, Results]]:
    """The sound chunks. The zip format's checksums reveal the others, which go into `damaged`."""
    terms = [len(design["terms"]) for design in study["designs"] for _ in study["n"]]
    for path in sorted(folder.iterdir()):
        if match := _CHUNK.fullmatch(path.name):
            task = Task(*map(int, match.groups()))
            try:
                with zipfile.ZipFile(path) as archive:
                    arrays = [
                        np.load(io.BytesIO(archive.read(f"{name}.npy")))
                        for name in ("task", *Results._fields)
                    ]
                shape = (len(study["methods"]), task.stop - task.start, terms[task.condition])
                sound = tuple(arrays[0]) == task and [x.shape for x in arrays[1:]] == [
                    shape,
                    shape,
                    shape[:2],
                ]
            except Exception:  # a damaged archive can fail in a dozen ways
                sound = False
            if sound:
                yield task, Results(*arrays[1:])
            else:
                damaged.append(path)
                warn(f"{path} is damaged, so its replicates count as not yet run.")


def different(folder: Path, what: str) -> InputError:
    return InputError(
        f"{folder} holds a different study ({what}). It was left as it was; choose another folder."
    )


def _check(folder: Path, study: dict[str, Any]) -> dict[str, Any] | None:
    """The folder's manifest, or None if it is empty."""
    if (folder / MANIFEST).exists():
        manifest, own = read_manifest(folder), json.loads(json.dumps(study))
        text = partial(json.dumps, sort_keys=True)
        if changed := [key for key in own if text(manifest["study"].get(key)) != text(own[key])]:
            verb = (
                "differs"
                if len(changed) == 1 and changed[0] not in ("designs", "methods")
                else "differ"
            )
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
    for path in (*damaged, *folder.glob(f".*{PARTIAL}")):
        path.unlink()
