"""NavSatFix from bags: its bytes, its clock, which topic, and real receivers."""

import json
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbga_ros.cli.main import main
from mbga_ros.errors import ScanError
from mbga_ros.io.messages.cdr import TYPES
from mbga_ros.io.messages.fix_messages import FixClock, FixMessage, fix_message
from mbga_ros.io.open_recording import open_recording
from mbga_ros.parameters import Parameters
from mbga_ros.preprocess.tf.frames import FrameResolver
from mbga_ros.preprocess.tf.transforms import TransformBuffer
from mbga_ros.simulation import scenarios
from mbga_ros.simulation.receiver import Receiver
from mbga_ros.simulation.recording import write_bag
from mbga_ros.simulation.run import EPOCH


def new(name, *values):
    return TYPES.types[name.replace("/", "/msg/")](*values)


@given(st.text("abc_", max_size=17), st.integers(-2, 2), st.booleans())
def test_the_bytes_are_read_as_rosbags_writes_them(frame, status, is_little):
    header = new("std_msgs/Header", new("builtin_interfaces/Time", 12, 500_000_000), frame)
    state = new("sensor_msgs/NavSatStatus", status, 15)
    message = new("sensor_msgs/NavSatFix", header, state, -33.9, 151.2, 40.0, np.arange(9.0), 3)
    data = bytes(TYPES.serialize_cdr(message, message.__msgtype__, little_endian=is_little))
    fix = fix_message(data, 99.0)
    assert (fix.stamp, fix.frame, fix.variances) == (12.5, frame, (0, 4, 8))
    assert np.isnan(fix.place).all() if status == -1 else fix.place == (-33.9, 151.2, 40.0)
    with pytest.raises(ScanError, match="NavSatFix"):
        fix_message(data[:-9], 0.0)


def test_a_clock_that_changes_in_mid_run_is_followed_and_a_late_message_is_left_alone():
    times, clock = np.arange(100.0, 106.0), FixClock()
    stamps, arrivals = times + np.array([0, 0, 0, 3600, 3600, 3600]), times + np.eye(6)[1] * 1.9
    messages = [
        FixMessage(*each, "gps", 0, (1, 2, 3), ()) for each in zip(stamps, arrivals, strict=True)
    ]
    fixes = clock.fixes(messages, 0.0, FrameResolver(TransformBuffer(), Parameters()))
    assert [each.stamp for each in fixes] == times.tolist()
    assert len(clock.warnings) == 1 and "3,600.0 s later" in clock.warnings[0]


def test_a_bag_on_gps_time_and_a_topic_that_it_lacks(tmp_path):
    run = replace(scenarios.planar_building(), seconds=2.0, receiver=Receiver(clock=18.0))
    bag, found = write_bag(run, tmp_path / "bag"), []
    for topic in ("", "gps/fix"):
        with closing(open_recording(bag, [], Parameters(gnss_topic=topic))) as recording:
            fixes = [fix for _ in recording.scans() for fix in recording.take_fixes()]
            found.append((fixes + recording.take_fixes(), " ".join(recording.warnings())))
    (fixes, of_clock), (none, of_topic) = found
    assert np.allclose([f.stamp - EPOCH for f in fixes], run.fixes.stamps - 18, atol=0.2)
    assert np.allclose(fixes[-1].mount, run.receiver.mount) and "GPS time" in of_clock
    assert not none and "It has them on /fix" in of_topic


@pytest.mark.parametrize(
    ("name", "oddities"),
    [
        ("rtk", ["altitude spans 235 m"]),
        ("rtk_late", ["1.9 s later", "altitude spans 359 m"]),
        ("parked", ["no corrections", "shows no heading"]),
    ],
)
def test_check_names_the_oddities_of_real_receivers(data, capsys, name, oddities):
    assert main(["check", str(data / f"navsatfix/{name}.bag"), "--json"]) == 2  # it has no scans
    (topic,) = json.loads(capsys.readouterr().out)["topics"]
    assert len(topic["oddities"]) == len(oddities)
    assert all(words in text for words, text in zip(oddities, topic["oddities"], strict=True))


@pytest.mark.slow
def test_a_real_planar_run_lies_among_its_fixes(data, tmp_path):
    from gnss import from_fixes

    assert main(["map", str(data / "elte_parkolo/bag"), "-o", str(tmp_path)]) == 0
    assert from_fixes(data / "elte_parkolo/bag", tmp_path)[0] < 0.5
    warnings = json.loads((tmp_path / "report.json").read_text())["warnings"]
    assert sum("TF has no mount" in each for each in warnings) == 1
