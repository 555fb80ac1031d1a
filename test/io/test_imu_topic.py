"""Which Imu topic of a bag is taken, and how its messages are read."""

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from io_samples import EPOCH, drive, header, new, serialized, tf, write_ros1, write_ros2

from mbga_ros.errors import ScanError
from mbga_ros.io.messages.imu_messages import ImuDecoder
from mbga_ros.io.open_recording import open_recording
from mbga_ros.parameters import Parameters


def imu(stamp, frame, rate=(1, 2, 3), absent="", force=(4, 5, 6)):
    fields = {"orientation": new("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0)}
    fields["angular_velocity"] = new("geometry_msgs/Vector3", *map(float, rate))
    fields["linear_acceleration"] = new("geometry_msgs/Vector3", *map(float, force))
    for name in list(fields):
        fields[f"{name}_covariance"] = np.full(9, -1.0 * (name == absent))
    return new("sensor_msgs/Imu", header=header(stamp, frame), **fields)


def topic(name, frame, mark, hertz=50):
    times = EPOCH + np.arange(0, 2, 1 / hertz)
    return [(time, name, imu(time, frame, (mark, 0, 0))) for time in times]


def read(path, records, write=write_ros2, **parameters):
    """Each scan's stamp with its samples, the warnings, and the topic for params.yaml."""
    bag = write(path / "bag", sorted(drive() + records, key=lambda record: record[0]))
    with closing(open_recording(bag, (), Parameters(**parameters))) as recording:
        batches = [(scan.stamp, recording.take_imu()) for scan in recording.scans()]
        return batches, " ".join(recording.warnings()), recording.parameters.imu_topic


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.text("abc/_", max_size=20), st.tuples(*[st.floats(allow_nan=False)] * 3))
def test_the_bytes_give_what_was_sent_whatever_the_frames_length(frame, rate):
    message = ImuDecoder().decode(serialized(imu(EPOCH + 0.25, frame, rate)), 0.0)
    assert message == (EPOCH + 0.25, frame.lstrip("/"), rate, (4, 5, 6))


@pytest.mark.parametrize("nothing", [(0, 0, 0), (np.nan,) * 3])
def test_absent_parts_and_cut_messages(nothing):
    no_force = serialized(imu(0, "imu", absent="linear_acceleration", force=nothing))
    assert ImuDecoder().decode(no_force, 7.0) == (7.0, "imu", (1, 2, 3), (0, 0, 0))
    for data in (serialized(imu(1, "imu", nothing, "angular_velocity")), no_force[:-8], b""):
        with pytest.raises(ScanError):
            ImuDecoder().decode(data, 0.0)


@pytest.mark.parametrize("marked", ["angular_velocity", "linear_acceleration"])
def test_real_values_count_though_they_are_marked_as_absent(tmp_path, marked):
    rates = [(1, 2, 3), (0, 0, 0), (3, 2, 1)]
    times = EPOCH + np.arange(3) / 10
    records = [(t, "/imu", imu(t, "imu", r, marked)) for t, r in zip(times, rates, strict=True)]
    batches, warnings, _ = read(tmp_path, records)
    samples = [(each.rate, each.acceleration) for _, batch in batches for each in batch]
    assert samples == [(rate, (4, 5, 6)) for rate in rates] and not warnings


@pytest.mark.parametrize("write", [write_ros1, write_ros2])
def test_the_only_topic_is_taken_and_comes_ahead_of_the_scans(tmp_path, write):
    mount = [(EPOCH, "/tf_static", tf(EPOCH, "base_link", "imu", 0.5))]
    batches, warnings, name = read(tmp_path, mount + topic("/imu", "imu", 1), write)
    assert (warnings, name) == ("", "/imu") and sum(len(each) for _, each in batches) == 100
    assert all(samples[-1].stamp > stamp + 0.3 for stamp, samples in batches[:10])
    assert batches[0][1][0].mount[0, 3] == 0.5


@pytest.mark.parametrize(
    ("frame", "offset", "chosen"), [("lidar", None, "/b"), ("inner", 0.05, "/b"), ("inner", 1, "")]
)
def test_of_several_the_one_in_or_beside_the_lidar_is_taken(tmp_path, frame, offset, chosen):
    mount = [(EPOCH, "/tf_static", tf(EPOCH, "lidar", frame, offset))] if offset else []
    records = mount + topic("/a", "chassis", 1, 100) + topic("/b", frame, 2)
    batches, warnings, name = read(tmp_path, records)
    assert name == chosen and ("the bag has /a, /b" in warnings) == (not chosen)
    assert {sample.rate[0] for _, each in batches for sample in each} == ({2} if chosen else set())


@pytest.mark.parametrize(("asked", "said"), [("none", ""), ("other", "It has them on /imu")])
def test_none_or_a_missing_topic_gives_no_samples(tmp_path, asked, said):
    batches, warnings, _ = read(tmp_path, topic("/imu", "imu", 1), imu_topic=asked)
    assert not any(samples for _, samples in batches)
    assert said in warnings and bool(said) == bool(warnings)
