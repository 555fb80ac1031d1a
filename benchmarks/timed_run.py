"""One timed run for speed.py, in a process of its own so that its peak memory is its own.

timed_run.py FOLDER mbga
timed_run.py FOLDER PEER VOXEL DESKEW
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from own_process import peak_megabytes
from peers import Setting


def time_mbga(folder: Path) -> dict[str, float]:
    """The whole of `mbga map`, from opening the bag to the last file, but not its start-up."""
    from mbga_ros.cli.main import main
    from mbga_ros.mapping.warm_up import warm_up

    warm_up()
    sys.argv = ["mbga", "map", f"{folder}/bag", "-o", f"{folder}/out", "-p", "loop_closure:=false"]
    wall, cpu = time.perf_counter(), time.process_time()
    if status := main():
        sys.exit(status)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    timings = json.loads((folder / "out/report.json").read_text())["timings"]
    return {
        "wall": wall - timings["startup"],
        "cpu": cpu - timings["startup"],
        "median": timings["scan_median"],
        "p99": timings["scan_p99"],
        **{stage: timings[stage] for stage in ("opening", "mapping", "finishing", "saving")},
    }


def time_peer(folder: Path, setting: Setting) -> dict[str, float]:
    """Registration alone: each scan is decoded and in memory before the clock starts."""
    odometry = setting.odometry()
    poses, seconds, cpu = [], [], 0.0
    for path in sorted((folder / "scans").iterdir()):
        with np.load(path) as scan:
            points, times = scan["points"], scan["times"]
        wall_before, cpu_before = time.perf_counter(), time.process_time()
        poses.append(odometry.add(points, times))
        seconds.append(time.perf_counter() - wall_before)
        cpu += time.process_time() - cpu_before
    np.save(folder / "poses.npy", poses)
    median, p99 = np.percentile(seconds, [50, 99])
    return {"wall": sum(seconds), "cpu": cpu, "median": median, "p99": p99}


if __name__ == "__main__":
    work, name, *options = Path(sys.argv[1]), *sys.argv[2:]
    if name == "mbga":
        figures = time_mbga(work)
    else:
        figures = time_peer(work, Setting(name, float(options[0]), options[1] == "True"))
    (work / "figures.json").write_text(json.dumps({**figures, "memory": peak_megabytes()}))
