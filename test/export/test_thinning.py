"""Thinning through files on disk, against brute force."""

import numpy as np
import pytest

from mbga_ros.export import tiles
from mbga_ros.export.sieve import POINT, Sieve


@pytest.mark.parametrize("spacing", [0.0, 0.03, 0.4])
def test_each_cube_keeps_its_nearest_return_in_parts_of_bounded_size(
    spacing, tmp_path, monkeypatch
):
    monkeypatch.setattr(tiles, "_PART", 500)
    random, points = np.random.default_rng(0), np.zeros(30_000, POINT)
    # Half crowd into one spot, as under a parked robot.
    points["xyz"] = random.normal(size=(len(points), 3)) * random.choice(
        [0.02, 9], (len(points), 1)
    )
    points["range"], points["time"] = random.permutation(len(points)), np.arange(len(points))
    tiling = tiles.Tiling.of(0.01, spacing)
    sieve, spilled, parts = Sieve(spacing), [], []
    for number, batch in enumerate(np.split(points, 60)):
        sieve.clear()
        rows = np.concatenate([sieve.add(scan) for scan in np.split(batch, 5)])
        assert (sieve.points["range"][rows] <= batch["range"]).all()
        spilled.append(tiling.put_aside(sieve.points, np.unique(rows), tmp_path / f"{number:03}"))
    by_tile = tiles.by_tile(spilled)
    for tile, pieces in by_tile.items():
        for part, _ in tiles.gathered(pieces, spacing):
            assert (np.floor(part["xyz"][:, :2] / (tiling.cube * tiling.cubes)) == tile).all()
            parts.append(part["time"])
    expected = np.sort(points, order="range")
    if spacing:
        cubes = np.floor(expected["xyz"] / spacing)
        expected = expected[np.unique(cubes, axis=0, return_index=True)[1]]
    assert np.array_equal(np.sort(np.concatenate(parts)), np.sort(expected["time"]))
    assert len(by_tile) > 20 and max(map(len, parts)) <= 1000
