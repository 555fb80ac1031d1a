"""The messages that are read straight from their bytes, against rosbags' writer."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from io_samples import ROS2, header, new, tf

from mbga_ros.errors import ScanError
from mbga_ros.io.clouds.scan_bytes import scan_message
from mbga_ros.io.messages.odometry_messages import odometry_sample, tf_links

NAMES = st.text("abé_", max_size=9)


def written(message, is_little):
    return bytes(ROS2.serialize_cdr(message, message.__msgtype__, little_endian=is_little))


def assert_cuts_and_tails_are_refused(read, data):
    for spoilt in (*(data[:end] for end in range(0, len(data), 3)), data + bytes(8)):
        with pytest.raises(ScanError, match="its bytes are not"):
            read(spoilt)


@given(st.lists(st.tuples(NAMES, NAMES), max_size=4), st.booleans())
def test_transforms_whatever_their_names_lengths_and_byte_order(pairs, is_little):
    links = [tf(k + 0.5, f"/{a}", b, float(k)).transforms[0] for k, (a, b) in enumerate(pairs)]
    data = written(new("tf2_msgs/TFMessage", links), is_little)
    wanted = [(*pair, k + 0.5, (k, 0, 0, 0, 0, 0, 1)) for k, pair in enumerate(pairs)]
    assert tf_links(data) == tf_links(memoryview(data + bytes(3))) == wanted
    assert_cuts_and_tails_are_refused(tf_links, data)


@given(NAMES, NAMES, st.booleans())
def test_odometry_likewise(parent, child, is_little):
    def part(name, *values):
        return new(f"geometry_msgs/{name}", *values)

    pose = part("Pose", part("Point", 1, 2, 3), part("Quaternion", 4, 5, 6, 7))
    twist = part("Twist", part("Vector3", 8, 9, 10), part("Vector3", 11, 12, 13))
    message = new(
        "nav_msgs/Odometry",
        header(0, parent),
        child,
        part("PoseWithCovariance", pose, np.ones(36)),
        part("TwistWithCovariance", twist, np.ones(36)),
    )
    data = written(message, is_little)
    assert odometry_sample(data, 9.0) == (9, parent, child, (*range(1, 8),), (*range(8, 14),))
    assert_cuts_and_tails_are_refused(lambda each: odometry_sample(each, 0.0), data)


def assert_same_fields(read, sent):
    for name, value in read._asdict().items():
        if name == "fields":
            assert value == [(f.name, f.offset, f.datatype, f.count) for f in sent.fields]
        elif name == "header":
            assert value == ((2, 500_000_000), sent.header.frame_id)
        else:
            assert np.array_equal(value, getattr(sent, name))


@given(NAMES, st.lists(NAMES, max_size=3), st.integers(0, 9), st.booleans(), st.booleans())
def test_clouds_and_laser_scans_likewise(frame, names, size, flag, is_little):
    fields = [new("sensor_msgs/PointField", name, 4 * k, 7, k) for k, name in enumerate(names)]
    points, ranges = np.arange(size, dtype=np.uint8), np.arange(size, dtype=np.float32)
    for kind, *values in (
        ("PointCloud2", 1, 2, fields, flag, 3, 4, points, not flag),
        ("LaserScan", *range(7), ranges, -ranges[: size * flag]),
    ):
        message = new(f"sensor_msgs/{kind}", header(2.5, frame), *values)
        data = written(message, is_little)
        assert_same_fields(scan_message(memoryview(data), kind), message)
        assert_cuts_and_tails_are_refused(partial(scan_message, kind=kind), data)
