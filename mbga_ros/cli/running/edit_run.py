"""`mbga edit`: read a map with its records, edit it, save it, and sum up."""

import argparse
import logging
import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from mbga_ros.cli.running.map_run import closing_lines
from mbga_ros.core.kernels import set_threads
from mbga_ros.errors import MbgaError
from mbga_ros.io.maps.map_store import NAME, map_path, read_map
from mbga_ros.io.maps.open_map import CLOUDS, GRIDS, IMAGES, is_map
from mbga_ros.io.maps.painted_image import notice_paint, read_paint
from mbga_ros.io.outputs.edit_files import edit_texts, read_records
from mbga_ros.io.outputs.grid_files import IMAGE
from mbga_ros.io.outputs.run_files import run_folder, save_files
from mbga_ros.mapping.editing.editor import Request, edited
from mbga_ros.mapping.editing.times import Time
from mbga_ros.maps.saved import SavedMap
from mbga_ros.report.edits_section import frame_change
from mbga_ros.report.pictures import is_optical

_log = logging.getLogger(__name__)


def edit_map(arguments: argparse.Namespace) -> int:
    """Nothing is written unless every edit can be made. Returns the exit status."""
    started, file = time.perf_counter(), _map_file(arguments.map)
    saved = read_map(file)
    records = read_records(file, saved)
    set_threads(records.parameters.threads)
    paint, warnings = _paint(file, saved, next(iter(arguments.paint), None))
    join, unjoin = (
        [(Time(*first), Time(*second)) for first, second in pairs]
        for pairs in (arguments.join, arguments.unjoin)
    )
    origin = next(iter(arguments.origin), None)
    request = Request(
        arguments.level, arguments.square, origin, paint, arguments.erase, join, unjoin
    )
    assert saved.graph
    if is_optical(records.sensors, saved.frame @ saved.graph.path["pose"][:1]):
        request = replace(request, up=-np.eye(3)[1])
    edit = edited(saved, request)
    for warning in (*warnings, *edit.warnings):
        _log.warning("%s", warning)
    texts, report = edit_texts(file, Path(arguments.output).expanduser(), saved, edit, records)
    report["timings"]["editing"] = time.perf_counter() - started
    with run_folder(arguments.output) as folder:
        maps = edit.saved, edit.saved.cloud, edit.saved.grid
        save_files(folder, maps, texts, report, records.parameters)
    print(*edit.done, *frame_change(report), *closing_lines(report, folder), sep="\n")
    return 0


def _map_file(path: Path) -> Path:
    file = map_path(path)
    if os.path.isfile(file) and file.suffix.lower() not in (*CLOUDS, *GRIDS, *IMAGES):
        return file
    if not os.path.exists(path := path.expanduser()):
        raise MbgaError(f"there is no map at {path}. Check the path")
    if os.path.isfile(file) and os.path.isfile(file.with_name(NAME)):
        raise MbgaError(f"edits are kept in {NAME}, so name its folder, {file.parent}, as MAP")
    what = "has no submaps to be edited by" if is_map(path) else f"holds no {NAME}"
    raise MbgaError(f"{path} {what}. Run `mbga map` on the recording, and edit the {NAME} of that")


def _paint(file: Path, saved: SavedMap, image: Path | None) -> tuple[np.ndarray | None, list[str]]:
    if saved.grid is None:
        if image:
            raise MbgaError(f"{file} has no occupancy grid to paint on; its report says why")
        return None, []
    image = image and image.expanduser()
    paint = read_paint(image, saved.grid) if image else (None, [])
    if not (image and image.resolve() == file.with_name(IMAGE).resolve()):
        notice_paint(file, saved.grid)
    return paint
