"""Find the voxel size at which each peer is most accurate, for the table in recordings.py.

From the size in that table it tries smaller and larger ones, until the error rises on both sides.
"""

import argparse
import tempfile
from pathlib import Path

from peers import KISS_ICP, SMALL_GICP
from printing import heading, length, row
from recordings import BEST_VOXELS, Missing, Recording, named

LADDER = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 1.0, 2.0, 3.0, 5.0, 8.0, 12.0)  # metres


def descend(recording: Recording, peer: str, cache: Path) -> dict[float, float]:
    """The ATE at each size that was tried."""
    setting = recording.best_setting(peer)
    errors = {setting.voxel: recording.peer(setting, cache).ate}
    while True:
        rung = LADDER.index(min(errors, key=errors.__getitem__))
        untried = set(LADDER[max(rung - 1, 0) : rung + 2]) - set(errors)
        if not untried:
            return dict(sorted(errors.items()))
        for voxel in untried:
            errors[voxel] = recording.peer(setting._replace(voxel=voxel), cache).ate


def main() -> None:
    """Print one table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(BEST_VOXELS)}")
    parser.add_argument("--cache", type=Path, help="keeps the peers' poses for the next run")
    arguments = parser.parse_args()
    if set(arguments.cases) - set(BEST_VOXELS):
        parser.error(f"the cases are {', '.join(BEST_VOXELS)}")
    heading("Case", "Peer", "ATE by voxel size", "Best size")
    with tempfile.TemporaryDirectory() as scratch:
        for case in arguments.cases or BEST_VOXELS:
            recording = named(case)
            try:
                for peer in (KISS_ICP, SMALL_GICP):
                    errors = descend(recording, peer, arguments.cache or Path(scratch))
                    tried = "; ".join(
                        f"{voxel:g} m: {length(ate)}" for voxel, ate in errors.items()
                    )
                    row(case, peer, tried, f"{min(errors, key=errors.__getitem__):g} m")
            except Missing as reason:
                row(case, f"skipped: {reason}")


if __name__ == "__main__":
    main()
