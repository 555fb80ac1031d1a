"""`mbga map` from its arguments to its files."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from evo.tools.file_interface import read_tum_trajectory_file
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

from mbga_ros import Mapper
from mbga_ros.cli.main import main
from mbga_ros.simulation import metrics, recording, scenarios
from mbga_ros.simulation.layouts import LAYOUTS

RUN = scenarios.indoor(seconds=2)
SCANS = 20


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return recording.write_bag(RUN, tmp_path_factory.mktemp("indoor") / "bag")


def mbga_map(source, folder, *options):
    assert main(["map", str(source), "-o", str(folder), *map(str, options)]) == 0
    return json.loads((folder / "report.json").read_text())


def ate(run, folder):
    trajectory = read_tum_trajectory_file(folder / "trajectory.tum")
    return metrics.ate(np.array(trajectory.poses_se3), run.truth(trajectory.timestamps))


def write_edited(folder, edit):
    """The run's bag, with each cloud replaced by `edit(index, cloud)`."""
    types, connections, index = get_typestore(Stores.ROS2_HUMBLE), {}, 0
    with Writer(folder, version=8) as writer:
        for record in recording.records(RUN):
            if record.topic == "/points":
                record, index = record._replace(message=edit(index, record.message)), index + 1
            if record.topic not in connections:
                connections[record.topic] = writer.add_connection(
                    record.topic, record.type_name, typestore=types
                )
            writer.write(connections[record.topic], record.nanoseconds, record.serialized())
    return folder


def restamped(cloud, **time):
    return replace(cloud, header=replace(cloud.header, stamp=replace(cloud.header.stamp, **time)))


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if name != "untimed"])
@pytest.mark.slow
def test_each_drivers_layout_maps_to_a_centimetre(layout, tmp_path):
    report = mbga_map(recording.write_bag(RUN, tmp_path / "bag", layout), tmp_path)
    assert (report["scans"]["poses"], report["warnings"]) == (SCANS, [])
    assert report["base_frame"] == "base_link" and report["sensors"][0]["point_times"] != "none"
    assert ate(RUN, tmp_path) <= 0.01


def test_the_saved_parameters_repeat_the_run(bag, tmp_path, capsys):
    report = mbga_map(bag, tmp_path / "a", "-p", "window_size:=3")
    out, err = capsys.readouterr()
    assert f"Mapped {SCANS} of {SCANS} scans" in out and "100%" in err
    assert report["parameters"]["voxel_size"] > 0 and report["timings"]["startup"] > 0
    mbga_map(bag, tmp_path / "b", "--params", tmp_path / "a" / "params.yaml")
    for name in ("trajectory.tum", "map.pcd", "params.yaml"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


@pytest.mark.slow
def test_several_topics_and_their_saved_mounts(tmp_path):
    run = replace(scenarios.warehouse_rig(), seconds=1.5)
    rig = recording.write_bag(run, tmp_path / "bag")
    topics = [word for sensor in run.sensors for word in ("--topic", sensor.topic)]
    report = mbga_map(rig, tmp_path / "a", *topics)
    assert [sensor["name"] for sensor in report["sensors"]] == topics[1::2]
    saved, rear = tmp_path / "a" / "extrinsics.yaml", run.sensors[1]
    mounts = yaml.safe_load(saved.read_text())
    assert mounts[rear.frame]["xyz"] == pytest.approx(rear.mount_on_tf[:3, 3])
    mounts[rear.frame]["xyz"] = rear.mount[:3, 3].tolist()
    saved.write_text(yaml.safe_dump(mounts))
    report = mbga_map(rig, tmp_path / "b", *topics, "-p", f"extrinsics_file:={saved}")
    assert report["sensors"][1]["xyz"] == pytest.approx(rear.mount[:3, 3])


def test_bad_scans_are_skipped_and_counted(tmp_path):
    edits = {
        0: lambda cloud: replace(cloud, width=0),
        4: lambda cloud: replace(cloud, data=cloud.data[:999]),
        6: lambda cloud: replace(cloud, data=np.full_like(cloud.data, 255)),
        8: lambda cloud: restamped(cloud, nanosec=700_000_000),
        12: lambda cloud: restamped(cloud, sec=cloud.header.stamp.sec - 100),
        14: lambda cloud: restamped(cloud, sec=2_000_000_000),
        16: lambda cloud: replace(cloud, header=replace(cloud.header, frame_id="elsewhere")),
    }
    bag = write_edited(tmp_path / "bag", lambda i, cloud: edits[i](cloud) if i in edits else cloud)
    scans = mbga_map(bag, tmp_path)["scans"]
    assert (scans["read"], scans["skipped"], scans["poses"]) == (SCANS, 7, SCANS - 7)
    assert ate(RUN, tmp_path) <= 0.02


def test_a_folder_of_scans(tmp_path):
    (tmp_path / "scans").mkdir()
    for index, scan in enumerate(RUN.scans()):
        np.save(tmp_path / "scans" / f"scan_{index}.npy", scan.points)
    report = mbga_map(tmp_path / "scans", tmp_path)
    path = RUN.truth(np.array([scan.stamp for scan in RUN.scans()]))[:, :3, 3]
    assert report["scans"]["poses"] == SCANS
    assert report["path_length"] == pytest.approx(
        np.linalg.norm(np.diff(path, axis=0), axis=1).sum(), rel=0.1
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("missing -o out", "missing does not exist"),
        ("text -o out", "text is not a bag"),
        ("empty -o out", "holds no bag and no scan files"),
        ("BAG -o out --topic /pints", "scan topics are /points"),
        ("BAG -o out -p voxel_sise:=1", "did you mean voxel_size"),
        ("BAG -o out -p window_size:=0", "from 1 to 32"),
        ("BAG -o out --params missing", "cannot read missing"),
        ("BAG -o out -p extrinsics_file:=text", "holds no mounts"),
        ("BAG -o text/out", "cannot write to text/out"),
    ],
)
def test_bad_input_gets_one_message(words, message, bag, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("text").write_text("hello")
    Path("empty").mkdir()
    assert main(["map", *(str(bag) if word == "BAG" else word for word in words.split())]) == 2
    out, err = capsys.readouterr()
    assert message in err and err.count("\n") == 1 and not out and not Path("out").exists()


def test_a_bag_with_no_usable_scan_says_why(tmp_path, capsys):
    bag = write_edited(tmp_path / "bag", lambda _, cloud: replace(cloud, fields=cloud.fields[1:]))
    assert main(["map", str(bag), "-o", str(tmp_path / "out")]) == 2
    assert f"{SCANS} skipped: no x, y and z" in capsys.readouterr().err
    assert list((tmp_path / "out").iterdir()) == []


@pytest.mark.slow
def test_ctrl_c_writes_what_has_been_mapped(tmp_path):
    (tmp_path / "scans").mkdir()
    np.save(tmp_path / "scan.npy", next(iter(RUN.scans())).points)
    for index in range(5000):
        os.link(tmp_path / "scan.npy", tmp_path / "scans" / f"{index}.npy")
    command = [sys.executable, "-m", "mbga_ros.cli.main", "map", tmp_path / "scans", "-o", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, cwd=Path(__file__).parents[2]) as child:
        seen = b""
        while b"Mapping:" not in seen and (more := child.stderr.read1()):
            seen += more
        child.send_signal(signal.SIGINT)
        seen += child.communicate(timeout=120)[1]
    assert child.returncode == 130 and b"Traceback" not in seen
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["interrupted"] and 0 < report["scans"]["poses"] < 5000
    assert len((tmp_path / "trajectory.tum").read_text().splitlines()) == report["scans"]["poses"]


@pytest.mark.slow
def test_a_failure_part_way_leaves_the_map_so_far(bag, tmp_path, monkeypatch):
    add = Mapper.add

    def add_ten(mapper, scan):
        if sum(sensor.scans for sensor in mapper.sensors()) == 10:
            raise MemoryError
        return add(mapper, scan)

    monkeypatch.setattr(Mapper, "add", add_ten)
    with pytest.raises(MemoryError):
        main(["map", str(bag), "-o", str(tmp_path)])
    assert len(np.loadtxt(tmp_path / "trajectory.tum")) == 10


@pytest.mark.slow
def test_a_bags_imu_is_used_unasked_and_reported(tmp_path):
    run = scenarios.with_imu_fault(scenarios.shaken(3.5), "late")
    report = mbga_map(recording.write_bag(run, tmp_path / "bag"), tmp_path / "out")
    assert ate(run, tmp_path / "out") < 0.003
    assert (report["imu"]["topic"], report["imu"]["state"]) == ("/imu", "agrees")
    assert report["imu"]["clock_offset"] == pytest.approx(0.04, abs=0.001)
    assert "40 ms late" in (tmp_path / "out" / "report.html").read_text()
