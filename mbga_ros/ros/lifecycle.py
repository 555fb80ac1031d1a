"""A lifecycle node that logs and answers each failed transition, which rclpy's does not."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from rclpy.lifecycle import LifecycleNodeMixin, TransitionCallbackReturn
from rclpy.node import Node

from mbga_ros.errors import MbgaError
from mbga_ros.ros.outputs.heartbeat import Heartbeat

_log = logging.getLogger(__name__)


class ManagedNode(LifecycleNodeMixin, Node):
    """A subclass gives the five steps. One that raises fails its transition."""

    def __init__(self, name: str) -> None:
        Node.__init__(self, name)
        self.is_active = False

    def begin(self, autostart: bool) -> None:
        """Offer the lifecycle's services. Call it last: a manager's calls soon time out."""
        LifecycleNodeMixin.__init__(self)
        self._autostart = autostart
        self._heartbeat = Heartbeat(self, is_wanted=not autostart)
        service = self._service_change_state
        self._change_state, service.callback = service.callback, self._answer
        if not autostart:
            _log.info("autostart is false, so the node waits for a lifecycle manager.")
            return
        for trigger in (self.trigger_configure, self.trigger_activate):
            if trigger() != TransitionCallbackReturn.SUCCESS:
                raise MbgaError("the node could not start itself, for the reason above")

    def configure(self) -> None:
        """Check that work can begin."""

    def activate(self) -> None:
        """Begin to work."""

    def deactivate(self) -> None:
        """Stop working, and keep what there is."""

    def clean_up(self) -> None:
        """Be as if just started."""

    def shut_down(self) -> None:
        """End for good, once inactive."""

    def destroy_node(self) -> None:
        """rclpy leaves the state machine alive, and with it 64 MB of DDS's shared memory."""
        super().destroy_node()
        with suppress(AttributeError):  # rclpy's internals, which may have changed
            self._state_machine.destroy_when_not_in_use()

    def on_configure(self, state: Any) -> Any:
        return self._attempt("configure", self.configure)

    def on_activate(self, state: Any) -> Any:
        return self._attempt("activate", self.activate, self._start)

    def on_deactivate(self, state: Any) -> Any:
        return self._attempt("deactivate", self._stop)

    def on_cleanup(self, state: Any) -> Any:
        return self._attempt("cleanup", self.clean_up)

    def on_shutdown(self, state: Any) -> Any:
        return self._attempt("shutdown", self._stop, self.shut_down)

    def _start(self) -> None:
        self.is_active = True
        self._heartbeat.start()

    def _stop(self) -> None:
        if self.is_active:
            self.deactivate()
            self.is_active = False
            self._heartbeat.stop()

    def _attempt(self, transition: str, *steps: Callable[[], None]) -> Any:
        try:
            for step in steps:
                step()
        except Exception as error:
            is_bug = not isinstance(error, MbgaError)
            _log.error("The transition %s has failed: %s.", transition, error, exc_info=is_bug)
            return TransitionCallbackReturn.FAILURE
        return TransitionCallbackReturn.SUCCESS

    def _answer(self, request: Any, response: Any) -> Any:
        """Before Kilted, a transition that is not open would raise out of the executor."""
        asked, machine = request.transition, self._state_machine
        labels = {number: label for number, label, *_ in machine.available_transitions}
        if (asked.label or labels.get(asked.id)) in labels.values():
            return self._change_state(request, response)
        _log.error(
            "The transition %s is refused: the node is %s, which allows %s.%s",
            asked.label or asked.id,
            machine.current_state[1],
            " or ".join(f"{label} ({number})" for number, label in labels.items()) or "none",
            " It starts itself; for a manager, set autostart to false." * self._autostart,
        )
        response.success = False
        return response
