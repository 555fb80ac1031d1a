"""The subscription to `imu_topic`."""

from rclpy.node import Node
from sensor_msgs.msg import Imu

from mbga_ros.io.messages.imu_messages import ImuDecoder, ImuMessage
from mbga_ros.mapping.prediction import Gyro
from mbga_ros.ros.inputs.polled_input import PolledInput, Source

_IMU = Source(Imu, "IMU", "imu_topic", depth=2000, most_waiting=10_000)  # 5 and 25 s at 400 Hz


class ImuInput(PolledInput[ImuMessage]):
    """`gyro` has the rates as of the last `catch_up`."""

    def __init__(self, node: Node, name: str) -> None:
        super().__init__(node, name, _IMU)
        self.gyro, self._decoder = Gyro(), ImuDecoder()

    def _decoded(self, data: bytes) -> ImuMessage:
        message = self._decoder.decode(data, 0.0)
        if not message.stamp:
            message = message._replace(stamp=self._now())
        self.gyro.add(message.stamp, message.rate)
        return message
