"""map.mbga and other people's maps: what opens, and how the rest is refused."""

import io
import json
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from mbga_ros import Mapper, MbgaError
from mbga_ros.io.maps.map_store import read_map, write_map
from mbga_ros.io.maps.open_map import open_map
from mbga_ros.parameters import Parameters
from mbga_ros.simulation import scenarios
from mbga_ros.simulation.sensors import PlanarScanner

ROOT = Path(__file__).parents[2]
VERSION_1 = ROOT / "test" / "released" / "map_version_1.mbga"
RUN = replace(scenarios.indoor(seconds=5), sensors=(PlanarScanner(rate=5.0, max_range=12.0),))


@pytest.fixture(scope="module")
def result():
    mapper = Mapper()
    for scan in RUN.scans():
        mapper.add(scan)
    return mapper.snapshot().result()  # with an open submap, and scans in the window


@pytest.fixture(scope="module")
def file(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("map") / "map.mbga"
    result.save(path)
    return path


def rewritten(file, edit):
    """A copy with valid checksums, whose members have been through `edit(name, data)`."""
    copy = file.with_name("edited.mbga")
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(copy, "w") as new:
        for name in old.namelist():
            if (data := edit(name, old.read(name))) is not None:
                new.writestr(name, data)
    return copy


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def test_it_opens_whole_and_is_written_again_to_the_same_bytes(result, file, tmp_path):
    saved = read_map(file)
    assert np.array_equal(saved.cloud.points, result.cloud.points)
    assert np.array_equal(saved.cloud.intensity, result.cloud.intensity)
    assert np.array_equal(saved.grid.cells, result.grid.cells)
    assert np.array_equal(saved.graph.path["pose"], result.trajectory.poses)
    for index, contents in result.saved_map.graph.submaps.contents.items():
        assert (
            np.abs(saved.graph.submaps.contents[index].rows - contents.rows).max()
            < saved.voxel / 100
        )
    write_map(tmp_path / "again.mbga", saved)
    assert (tmp_path / "again.mbga").read_bytes() == file.read_bytes()


def test_numpy_opens_it_and_the_manual_names_all_that_is_in_it(file):
    manual = (ROOT / "docs" / "map-file.md").read_text()
    with np.load(file) as arrays:
        manifest = json.loads(arrays["manifest.json"])
        assert arrays["cloud/points"].shape[1] == 3
        names = [name for name in arrays if name != "manifest.json"]
    for key, value in manifest.items():
        names += [f"{key}.{inner}" for inner in value] if isinstance(value, dict) else [key]
    assert [name for name in names if f"`{name}`" not in manual] == []


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["localization", "mapping"])
def test_a_file_of_version_1_can_be_used(mode):
    mapper = Mapper(map_file=VERSION_1, mode=mode)
    for scan in list(RUN.scans())[10:]:
        mapper.add(scan)
    assert mapper.finish().trajectory.poses[0, :2, 3] == pytest.approx((4.0, 0.0), abs=0.1)


def test_arrays_that_a_later_release_adds_are_ignored(file):
    copy = rewritten(file, lambda name, data: data)
    with zipfile.ZipFile(copy, "a") as archive:
        archive.writestr("submaps/novel.npy", npy(np.zeros(3)))
    assert read_map(copy).graph


@pytest.mark.parametrize(
    ("member", "edit", "message"),
    [
        ("manifest.json", lambda d: d.replace(b'"version": 1', b'"version": 2'), "Upgrade"),
        (
            "manifest.json",
            lambda d: d.replace(b'ections": {', b'ections": {"/scan": {}'),
            "damaged",
        ),
        ("manifest.json", lambda d: None, "not a map of ours"),
        ("manifest.json", lambda d: b"[" * 100_000, "damaged"),
        ("edges/pose.npy", lambda d: None, "edges/pose is missing"),
        (
            "cloud/points.npy",
            lambda d: d.replace(b"(", b"(99999999", 1).replace(b" " * 8, b"", 1),
            "claims more",
        ),
        ("path/run.npy", lambda d: npy(np.array([print], object)), "wrong type"),
        ("patches/shape.npy", lambda d: npy(np.load(io.BytesIO(d)) + 1), "impossible"),
        ("submaps/pose.npy", lambda d: npy(np.load(io.BytesIO(d)) * np.nan), "impossible"),
    ],
)
def test_a_file_that_lies_is_refused(file, member, edit, message):
    with pytest.raises(MbgaError, match=f"edited.mbga: .*{message}"):
        read_map(rewritten(file, lambda name, data: edit(data) if name == member else data))


def test_a_map_is_read_without_ast_which_fails_among_threads(file, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr("ast.parse")
        assert len(read_map(file).cloud.points)


def test_a_member_that_claims_gigabytes_is_refused(file):
    data = bytearray(file.read_bytes())
    entry = data.rindex(b"PK\x01\x02")
    data[entry + 24 : entry + 28] = (2**32 - 2).to_bytes(4, "little")
    (copy := file.with_name("bomb.mbga")).write_bytes(data)
    with pytest.raises(MbgaError, match="claims more data than it holds"):
        read_map(copy)


@settings(max_examples=150)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255), st.booleans())
def test_a_cut_or_a_changed_byte_is_refused_or_harmless(file, where, bits, with_graph):
    data = bytearray(file.read_bytes())
    data[at := int(where * len(data))] ^= bits
    (copy := file.with_name("damaged.mbga")).write_bytes(data if bits else data[:at])
    with suppress(MbgaError):
        read_map(copy, with_graph)
        write_map(copy, read_map(copy))
        assert bits and copy.read_bytes() == file.read_bytes()


@settings(max_examples=200)
@given(st.data())
@pytest.mark.slow
def test_any_number_in_any_array_is_refused_or_gives_a_map(file, data):
    with zipfile.ZipFile(file) as archive:
        member = data.draw(st.sampled_from(archive.namelist()[1:]))
        array = np.load(io.BytesIO(archive.read(member)))
    value = data.draw(st.sampled_from([0, -1, 3, 1e9, -1e30, np.inf, np.nan]))
    with np.errstate(all="ignore"):
        array.flat[data.draw(st.integers(0, array.size)) - 1 :] = np.array(value).astype(
            array.dtype
        )
    copy = rewritten(file, lambda name, old: npy(array) if name == member else old)
    with suppress(MbgaError):
        submaps = read_map(copy).graph.submaps
        assert np.isfinite(submaps.poses).all()
        assert all(np.isfinite(each.rows[:, :4]).all() for each in submaps.contents.values())


GREYS = np.full((30, 40), 205, np.uint8)
GREYS[4:20, 5:35], GREYS[5:19, 6:34] = 0, 254
CELLS = np.select([GREYS == 0, GREYS == 254], [100, 0], -1)[::-1]
YAML = (
    "image: map.pgm\nresolution: 0.05\norigin: [-1.5, 2, 0]\nnegate: 0\n"
    "occupied_thresh: 0.65\nfree_thresh: 0.25\n"
)


@pytest.fixture
def nav2(tmp_path):
    Image.fromarray(GREYS).save(tmp_path / "map.pgm")
    Image.fromarray(255 - GREYS).save(tmp_path / "negative.png")
    Image.fromarray(GREYS).convert("RGB").save(tmp_path / "my map.png")
    Image.fromarray(GREYS.astype(np.uint16) * 257).save(tmp_path / "deep.png")
    clear = np.dstack([np.where(GREYS == 205, 255, GREYS), 255 * (GREYS != 205)])
    Image.fromarray(clear.astype(np.uint8)).save(tmp_path / "clear.png")
    (tmp_path / "text.pgm").write_text(
        f"P2\n# GIMP\n40 30\n255\n{' '.join(map(str, GREYS.flat))}\n"
    )
    (tmp_path / "cut.pgm").write_bytes((tmp_path / "map.pgm").read_bytes()[:500])
    (tmp_path / "huge.pgm").write_bytes(b"P5\n30000 30000\n255\n")

    def opened(*edits):
        text = YAML
        for old, new in zip(edits[::2], edits[1::2], strict=True):
            text = text.replace(old, new.format(tmp_path))
        (tmp_path / "map.yaml").write_bytes(text.encode())
        return open_map(tmp_path / "map.yaml", with_graph=False)

    return opened


@pytest.mark.parametrize(
    "edits",
    [
        (),
        ("\n", "  # so it is\r\n", "image", "\ufeffimage"),
        ("map.pgm", "{}/map.pgm"),
        ("map.pgm", "/home/gone/maps/map.pgm"),
        ("map.pgm", '"./my map.png"'),
        ("map.pgm", "negative.png", "negate: 0", "negate: true"),
        ("map.pgm", "deep.png"),
        ("map.pgm", "clear.png"),
        ("map.pgm", "text.pgm"),
        (" [-1.5, 2, 0]", "\n- -1.5\n- 2.0\n- -0.0", "0.05", "5e-2"),
    ],
)
def test_a_nav2_map_reads_as_meant(nav2, edits):
    grid = nav2(*edits).grid
    assert np.array_equal(grid.cells, CELLS)
    assert (grid.resolution, grid.origin) == (0.05, (-1.5, 2.0))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("map.pgm", "none.pgm", "none.pgm is missing"),
        ("map.pgm", "cut.pgm", "cannot be read"),
        ("map.pgm", "huge.pgm", "over the limit"),
        ("0.05", "0,05", "resolution must be a number"),
        ("-1.5", "-1,5", "with decimal points"),
        ("-1.5", ".nan", "origin must be a number"),
        ("resolution", "resolutoin", "needs image, resolution, origin"),
        ("0.25", "0.9", "swap them"),
    ],
)
def test_a_bad_nav2_map_names_its_fault(nav2, old, new, message):
    with pytest.raises(MbgaError, match=f"map.yaml: .*{message}"):
        nav2(old, new)


def test_the_cloud_of_an_old_release_opens_but_cannot_be_continued():
    path = ROOT / "test" / "released" / "map.pcd"
    assert len(open_map(path, with_graph=False).cloud.points) > 100
    with pytest.raises(MbgaError, match=r"only a \.mbga file can be continued"):
        open_map(path, with_graph=True)


@pytest.mark.parametrize("text", ["-1.5,2,0.5", "[-1.5, 2, .5]", "-1.5 2 0.5", ["-1.5", 2, 0.5]])
def test_a_pose_reads_as_typed(text):
    assert Parameters(initial_pose=text).initial_pose == (-1.5, 2.0, 0.5)


@pytest.mark.parametrize("text", ["1,2", "1,5,2,0", "1,2,nan", "1,2,90", 3.0, "a,b,c"])
def test_a_bad_pose_is_refused(text):
    with pytest.raises(MbgaError, match="radians"):
        Parameters(initial_pose=text)
