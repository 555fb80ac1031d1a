"""The node: its parts, the timers that keep them going, and its lifecycle's steps."""

import logging

from rclpy.clock import Clock, ClockType, JumpThreshold
from rclpy.duration import Duration
from sensor_msgs.msg import LaserScan, PointCloud2

from mbga_ros.errors import MbgaError
from mbga_ros.io.config.extrinsics import read_extrinsics
from mbga_ros.io.maps.open_map import open_for
from mbga_ros.mapping.warm_up import warm_up
from mbga_ros.maps.saved import SavedMap
from mbga_ros.parameters import Parameters
from mbga_ros.ros.inputs.gnss_input import GnssInput
from mbga_ros.ros.inputs.hint_input import Hints
from mbga_ros.ros.inputs.imu_input import ImuInput
from mbga_ros.ros.inputs.odometry_input import OdometryInput
from mbga_ros.ros.inputs.sensor_input import SensorInput
from mbga_ros.ros.inputs.tf_tree import TfTree
from mbga_ros.ros.lifecycle import ManagedNode
from mbga_ros.ros.map_switch import MapSwitch
from mbga_ros.ros.outputs.diagnostics import Diagnostics
from mbga_ros.ros.outputs.earth_output import EarthOutput
from mbga_ros.ros.outputs.grid_output import GridOutput
from mbga_ros.ros.outputs.map_judge import MapJudge
from mbga_ros.ros.outputs.map_output import MapOutput
from mbga_ros.ros.outputs.pose_output import PoseOutput
from mbga_ros.ros.outputs.prediction_output import PredictionOutput
from mbga_ros.ros.outputs.saver import Saver
from mbga_ros.ros.outputs.tf_output import TfOutput
from mbga_ros.ros.rosout import RosoutHandler
from mbga_ros.ros.services import Services
from mbga_ros.ros.session import Session
from mbga_ros.ros.settings import Settings
from mbga_ros.ros.worker import Worker

_TF_PERIOD, _UPKEEP_PERIOD, _DIAGNOSTICS_PERIOD = 0.05, 0.2, 1.0  # seconds
_CLOCK_JUMP = Duration(seconds=-0.5)  # less is jitter between two sources of /clock
_POSES_BEFORE_ADVICE = 5  # wheels on TF may miss the first scans
_STOP_TIMEOUT = 30.0  # seconds for the worker to align what is queued

_log = logging.getLogger(__name__)


class MbgaNode(ManagedNode):
    """Scans in; poses, TF and maps out. Raises MbgaError if its parameters cannot be used."""

    def __init__(self) -> None:
        super().__init__("mbga")
        log = logging.getLogger("mbga_ros")
        log.setLevel(logging.INFO)
        log.addHandler(RosoutHandler(self.get_logger()))
        log.propagate = False

        self._settings = Settings(self)
        parameters = self._settings.current
        mounts = read_extrinsics(parameters.extrinsics_file)
        saved = self._open_map()
        self._inputs = self._make_inputs(parameters)
        self._odometry = OdometryInput(self, parameters.odom_topic)
        self._imu = ImuInput(self, parameters.imu_topic)
        self._gnss = GnssInput(self, parameters.gnss_topic)
        warm_up(with_imu=bool(self._imu.topic), with_map=saved is not None)

        self._tree = tree = TfTree(self, will_send=parameters.publish_tf)
        self._tf = tf = TfOutput(tree, self._settings)
        rate = parameters.prediction_rate
        prediction = PredictionOutput(self, rate, tf, tree, self._imu) if rate else None
        self._saver = Saver(self._settings)
        others = self._odometry, self._imu, self._gnss
        session = Session(parameters, mounts, self._inputs, *others, tree, saved)
        self._earth = EarthOutput(self)
        self._worker = worker = Worker(
            self._settings,
            session,
            self._inputs,
            tree,
            PoseOutput(self, tf, prediction, self._earth, parameters.map_frame),
            self._saver,
        )
        self._maps = MapOutput(self, worker, parameters.map_frame)
        self._grid = GridOutput(self, worker, parameters)
        self._judge = MapJudge(worker)
        self._diagnostics = Diagnostics(
            self,
            self._inputs,
            self._imu,
            self._gnss,
            worker,
            tf,
            self._maps,
            self._saver,
            self._judge,
            self._grid,
        )
        Services(self, worker, self._inputs)
        hints = Hints(self, worker, parameters)
        self._switch = MapSwitch(self, self._settings, worker, self._saver, hints)

        # On the steady clock, so that the node stays alert while a bag is paused.
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self.create_timer(_TF_PERIOD, self._repeat_tf, clock=steady)
        self.create_timer(_UPKEEP_PERIOD, self._keep_up, clock=steady)
        self.create_timer(_DIAGNOSTICS_PERIOD, self._report, clock=steady)
        self._clock_watch = self.get_clock().create_jump_callback(
            JumpThreshold(min_forward=None, min_backward=_CLOCK_JUMP, on_clock_change=False),
            post_callback=lambda jump: worker.order(worker.follow_clock_back),
        )
        self._odometry.match()
        self._imu.match()
        self._gnss.match()
        self.begin(parameters.autostart)

    def configure(self) -> None:
        """Fails if `output_dir` can no longer be written to."""
        self._settings.claim(self._settings.current.output_dir)

    def activate(self) -> None:
        """Subscribe to the scans."""
        for each in self._inputs:
            each.start(self._worker.deliver)
        _log.info("Listening to %s.", ", ".join(each.topic for each in self._inputs))

    def deactivate(self) -> None:
        """Unsubscribe, and align what is queued."""
        for each in self._inputs:
            each.stop()
        self._worker.run(lambda: None)
        _log.info("Inactive: no scans are taken, and the map is kept.")

    def clean_up(self) -> None:
        """Finish the run and begin a new one, unless it cannot be saved."""
        self._finish_run()
        # A map that was continued may just have been replaced.
        saved = None if self._worker.session.has_fixed_map else self._open_map()
        self._worker.run(lambda: self._worker.discard("Cleaned up", saved))

    def shut_down(self) -> None:
        """Finish the run. The process stays until a signal, as Nav2's do."""
        self._finish_run()

    @property
    def has_failed(self) -> bool:
        """Whether mapping has broken down, so that the process must end."""
        return bool(self._worker.failure)

    def finish(self) -> bool:
        """Align what is queued and save. True if nothing has failed."""
        worker = self._worker
        self._switch.close()
        worker.stop(_STOP_TIMEOUT)
        self._maps.close()
        self._grid.close()
        self._judge.close()
        is_saving = bool(self._settings.current.output_dir) and worker.session.poses > 0
        try:
            if is_saving:
                self._saver.save(worker.session, is_final=not worker.failure)
            worker.session.mapper.close()
        except Exception as error:
            worker.fail(error)
        owes_nothing = self._saver.close()
        self._diagnostics.publish()
        return owes_nothing and not worker.failure and not (is_saving and self._saver.problem)

    def _make_inputs(self, parameters: Parameters) -> list[SensorInput]:
        inputs: dict[str, SensorInput] = {}
        for name in parameters.topics:
            kind = PointCloud2 if name in parameters.cloud_topics else LaserScan
            sensor = SensorInput(self, name, kind)
            if inputs.setdefault(sensor.topic, sensor) is not sensor:
                raise MbgaError(f"two of the inputs are both {sensor.topic}; name it once")
        return list(inputs.values())

    def _open_map(self) -> SavedMap | None:
        parameters = self._settings.current
        if not parameters.map_file:
            return None
        return open_for(parameters.mode, parameters.map_file)

    def _finish_run(self) -> None:
        if self._saver.is_worth_saving(self._worker.session, is_final=True):
            self._worker.run(lambda: self._worker.save(is_final=True)).result()

    def _repeat_tf(self) -> None:
        self._tree.catch_up()
        if self.is_active:
            self._tf.repeat()

    def _report(self) -> None:
        session = self._worker.session
        if session.poses >= _POSES_BEFORE_ADVICE:
            self._odometry.advise(has_wheels=session.frames.wheels.is_used)
            self._imu.advise()
            self._gnss.advise()
        self._diagnostics.publish()

    def _keep_up(self) -> None:
        for each in self._inputs if self.is_active else ():
            each.match()
        self._odometry.match()
        self._imu.match()
        self._gnss.match()
        self._earth.refresh(self._worker.session)
        self._grid.refresh()
        self._maps.refresh(self.is_active)
        self._judge.refresh()
        if not self._switch.is_busy and self._saver.claim_interval(self._worker.session):
            self._worker.order(self._worker.save)
