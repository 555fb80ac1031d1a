"""`map_file` and `mode` while the node runs: one run ends and the next begins, on one odometry.

rclpy calls back once for each parameter, and nothing else runs meanwhile. So the two services that
set parameters are wrapped: a request is seen whole, and its map is loaded while scans come in.
"""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from rcl_interfaces.srv import SetParameters, SetParametersAtomically
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.node import Node
from rclpy.parameter import Parameter

from mbga_ros.errors import MbgaError
from mbga_ros.io.maps.map_store import NAME, map_path
from mbga_ros.io.maps.open_map import open_for
from mbga_ros.io.outputs.run_files import is_same_map, run_folder
from mbga_ros.mapping.warm_up import warm_up
from mbga_ros.maps.saved import SavedMap
from mbga_ros.parameters import LIFELONG, LOCALIZATION, MAPPING, Parameters
from mbga_ros.ros.inputs.hint_input import Hints
from mbga_ros.ros.outputs.saver import Saver
from mbga_ros.ros.services import outcome
from mbga_ros.ros.settings import Settings
from mbga_ros.ros.worker import Worker

_NAMES = "map_file", "mode"
_DISCARD = "To go on without saving, set output_dir to an empty string"

_log = logging.getLogger(__name__)


class _Plan(NamedTuple):
    """The next run."""

    parameters: Parameters
    saved: SavedMap | None
    is_same_place: bool  # the pose holds in its map too
    lacks_graph: bool  # its map was read only to be localized in


class MapSwitch:
    """One change at a time. The reply to a request comes once the new run has begun."""

    def __init__(
        self, node: Node, settings: Settings, worker: Worker, saver: Saver, hints: Hints
    ) -> None:
        self.is_busy = False
        self._node, self._settings, self._worker = node, settings, worker
        self._saver, self._hints = saver, hints
        self._lacks_graph = settings.current.mode == LOCALIZATION
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="mbga-map-switch")
        group = MutuallyExclusiveCallbackGroup()
        for service in node.services:
            if service.srv_type in (SetParameters, SetParametersAtomically):
                group.add_entity(service)
                service.callback_group = group
                service.callback = partial(self._set, service.callback)

    def close(self) -> None:
        """Wait for the map that is being loaded."""
        self._thread.shutdown()

    async def _set(self, answer: Callable[[Any, Any], Any], request: Any, response: Any) -> Any:
        asked = {each.name: Parameter.from_parameter_msg(each).value for each in request.parameters}
        if not asked.keys() & _NAMES:
            return answer(request, response)
        self.is_busy, plan = True, None
        try:
            plan = await outcome(self._node, self._thread.submit(self._plan, asked))
        except Exception as error:  # whatever it is, the present run is still good
            self._settings.refusal = str(error) if isinstance(error, MbgaError) else repr(error)
            _log.error("The map and the mode stay as they are: %s.", self._settings.refusal)
        response, self._settings.refusal = answer(request, response), ""
        if plan and (not hasattr(response, "result") or response.result.successful):
            await self._begin(plan)
        self.is_busy = False
        return response

    async def _begin(self, plan: _Plan) -> None:
        parameters, self._lacks_graph = plan.parameters, plan.lacks_graph
        if parameters.output_dir != self._settings.current.output_dir:
            self._node.set_parameters([Parameter("output_dir", value=parameters.output_dir)])
            _log.info("output_dir follows the map, to %s.", parameters.output_dir)
        await outcome(self._node, self._worker.order(partial(self._worker.switch, *plan[:3])))
        if plan.saved:
            self._hints.listen()

    def _plan(self, asked: dict[str, Any]) -> _Plan | None:
        """On its own thread. The present run is saved, and else left as it is."""
        current, session = self._settings.current, self._worker.session
        wanted = replace(current, **{n: asked[n] for n in (*_NAMES, "output_dir") if n in asked})
        if "map_file" in asked and (wanted.map_file or current.map_file):
            plan = self._in_another_map(wanted)._replace(parameters=self._followed(wanted, asked))
        elif wanted.mode != current.mode:
            plan = self._in_this_map(wanted)
        else:
            return None
        if plan.saved is None and wanted.mode != MAPPING:
            raise MbgaError(f"mode {wanted.mode} needs a map to be in; set map_file")
        if plan.parameters.output_dir != current.output_dir and plan.parameters.output_dir:
            with run_folder(plan.parameters.output_dir):
                pass
        if plan.saved:
            if not session.has_saved_map:
                warm_up(with_map=True)
            session.mapper.check(plan.saved, wanted.mode)
        self._save()
        return plan

    def _in_another_map(self, wanted: Parameters) -> _Plan:
        session, file = self._worker.session, wanted.map_file
        if not file:
            return _Plan(wanted, None, False, False)
        output_dir = self._settings.current.output_dir
        if is_own := session.has_own_map and is_same_map(file, output_dir):
            self._save()
        is_same = is_own or is_same_map(file, session.parameters.map_file)
        return _Plan(wanted, open_for(wanted.mode, file), is_same, wanted.mode == LOCALIZATION)

    def _in_this_map(self, wanted: Parameters) -> _Plan:
        """That is the run's own, if it has made or changed one."""
        session, lacks_graph = self._worker.session, self._lacks_graph
        saved, file = session.saved, session.parameters.map_file
        if session.has_own_map:
            saved = self._worker.run(session.mapper.snapshot).result().saved_map
            file = file or self._settings.current.output_dir
        if saved and saved.graph and saved.graph.submaps.voxel < saved.voxel:
            saved = replace(saved, finer=saved.graph)
        elif saved and file and not saved.graph and (lacks_graph or wanted.mode == MAPPING):
            saved, lacks_graph = open_for(wanted.mode, file), wanted.mode == LOCALIZATION
        return _Plan(replace(wanted, map_file=file), saved, True, lacks_graph)

    def _followed(self, wanted: Parameters, asked: dict[str, Any]) -> Parameters:
        """A map that is kept current in its own folder must not get another map saved over it."""
        file, folder = self._worker.session.parameters.map_file, wanted.output_dir
        if wanted.mode != LIFELONG or not is_same_map(folder, file) or "output_dir" in asked:
            return wanted
        if is_same_map(wanted.map_file, file):
            return wanted
        if (new := map_path(wanted.map_file)).name != NAME and new.is_file():
            raise MbgaError(
                f"{new} would be saved over the present map, in {folder}. Set output_dir in the "
                "same request, or name a map's folder"
            )
        return replace(wanted, output_dir=str(new.parent))

    def _save(self) -> None:
        worker = self._worker
        if self._saver.is_worth_saving(worker.session, is_final=True):
            try:
                worker.run(partial(worker.save, is_final=True)).result()
            except MbgaError as error:
                raise MbgaError(f"the present run cannot be saved: {error}. {_DISCARD}") from None
