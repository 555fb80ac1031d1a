"""The work of `mbga align`: read, check, align with a progress line, and write."""

import argparse
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from tqdm import tqdm

from mbga_ros.core.masses import brightness_masses
from mbga_ros.errors import MbgaError
from mbga_ros.io.clouds.point_fields import cloud_from_fields
from mbga_ros.io.clouds.point_files import read_fields
from mbga_ros.io.folder_scans import scan_files
from mbga_ros.io.outputs.align_files import save_alignment
from mbga_ros.io.outputs.run_files import run_folder
from mbga_ros.io.tables import read_matches, read_poses
from mbga_ros.io.text import naming
from mbga_ros.multiview import validation
from mbga_ros.multiview.align import MASS_KINDS, POTENTIALS, align
from mbga_ros.records import Cloud

_FILE_MASSES = ("intensity", "colour", "given")
_SPELLINGS = {"color": "colour", "signature": "shape"}
_LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601
_LOG_REFRESH = 10.0  # seconds between progress lines, where they pile up in a file
_PROGRESS = "{desc}: {n} steps, {elapsed}{postfix}"


def align_files(arguments: argparse.Namespace) -> None:
    """Check every input before any long work, then align and save."""
    with ExitStack() as claims:
        _align_files(arguments, claims)


def _align_files(arguments: argparse.Namespace, claims: ExitStack) -> None:
    started = time.perf_counter()
    potential = validation.check_choice("--potential", arguments.potential, POTENTIALS)
    kind = _SPELLINGS.get(arguments.masses.lower(), arguments.masses)
    kind = validation.check_choice("--masses", kind, [*MASS_KINDS, *_FILE_MASSES])
    paths = [path for given in arguments.files for path in _point_files(given)]
    clouds, given_masses = zip(*map(_read, paths), strict=True)
    sets, names = validation.check_sets([cloud.points for cloud in clouds], list(map(str, paths)))
    masses = _masses(kind, clouds, given_masses, names) if kind in _FILE_MASSES else None
    weights = validation.check_masses(masses, sets, names)
    starts = matches = None
    if arguments.init:
        starts = read_poses(arguments.init)
        with naming(arguments.init):
            starts = validation.check_poses(starts, sets[0].shape[1], names)
    if arguments.matches:
        matches = read_matches(arguments.matches)
        with naming(arguments.matches):
            validation.check_matches(matches, weights, names)
    folder = claims.enter_context(run_folder(arguments.output))

    read = time.perf_counter()
    with _progress_line(f"Aligning {len(sets)} sets") as progress:
        result = align(
            sets,
            starts,
            masses or kind,
            matches,
            potential,
            arguments.theta,
            match_weight=arguments.match_weight,
            huber=arguments.huber,
            centre=arguments.centre,
            correspondences=arguments.correspondences,
            names=names,
            progress=progress,
        )
    facts = {
        "potential": potential,
        "theta": arguments.theta,
        "masses": kind,
        "matches": 0 if matches is None else len(matches),
        "timings": {"reading": read - started, "aligning": time.perf_counter() - read},
    }
    save_alignment(folder, names, clouds, starts, result, facts)
    for name, overlap, residual in zip(names, result.overlap, result.residual, strict=True):
        print(f"{name}: overlap {overlap:.0%}" + (f", residual {residual:.3g}" if overlap else ""))
    verdict = "Converged" if result.converged else "Did not converge"
    print(f"{verdict} in {time.perf_counter() - started:.1f} s. See {folder / 'report.html'}")


@contextmanager
def _progress_line(title: str) -> Iterator[Callable[[str], None]]:
    """A line that appears at the first step, so that a bad option's message stands alone."""
    refresh = 0.1 if sys.stderr.isatty() else _LOG_REFRESH
    bar = None

    def step(stage: str) -> None:
        nonlocal bar
        if bar is None:
            bar = tqdm(desc=title, bar_format=_PROGRESS, mininterval=refresh)
        bar.set_postfix_str(stage, refresh=False)
        bar.update()

    try:
        yield step
    finally:
        if bar is not None:
            bar.close()


def _point_files(path: Path) -> list[Path]:
    with naming(path):
        files = scan_files(path) if path.is_dir() else [path]
        if not files:
            raise MbgaError("the folder holds no point files. Name the files themselves")
    return files


def _read(path: Path) -> tuple[Cloud, np.ndarray | None]:
    """A file's points, and the masses that it gives them."""
    fields = read_fields(path)
    with naming(path):
        return cloud_from_fields(fields), fields.get("mass", fields.get("intensity"))


def _masses(
    kind: str, clouds: Sequence[Cloud], given: Sequence[np.ndarray | None], names: Sequence[str]
) -> list[np.ndarray]:
    columns = []
    for cloud, mass, name in zip(clouds, given, names, strict=True):
        column = {"given": mass, "intensity": cloud.intensity, "colour": cloud.colour}[kind]
        if column is None:
            lacks = "field named mass, and no fourth column" if kind == "given" else kind
            raise MbgaError(f"{name} has no {lacks}. Choose another kind of --masses")
        columns.append(column @ _LUMA if kind == "colour" else column)
    return columns if kind == "given" else brightness_masses(columns)
