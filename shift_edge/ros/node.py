"""The ROS 2 node `shift_edge`: its parameters, services and threads."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions
from rclpy.task import Future
from std_srvs.srv import Trigger

from .._util.allocator import release_free_memory
from .._util.text import printable
from ..client import Client
from ..errors import ShiftError
from . import parameters
from .clock import RosClock
from .diagnostics import diagnostics
from .notices import Notices
from .outputs import SCAN_PERIOD_S, Outputs
from .poses import Poses
from .sender import Job, Sender
from .service_link import Keeper, ServiceLink
from .stream import Shared
from .subscriber import USUAL_NAMES, Subscriber

_CHECK_S, _RETRY_S, _STATUS_S = 0.2, 0.05, 0.5
_DIAGNOSTICS_S, _TRIM_S = 1.0, 5.0


class Node:
    """Creating it starts ROS and checks the parameters, or raises ShiftError. `connect` makes a new Client."""

    def __init__(self, ros_arguments: Sequence[str], connect: Callable[[], Client], cleanup: ExitStack) -> None:
        try:
            rclpy.init(args=["shift-edge", *ros_arguments], signal_handler_options=SignalHandlerOptions.NO)
            cleanup.callback(rclpy.shutdown)
            self._node = node = rclpy.create_node("shift_edge")
        except Exception as error:  # its C++ side has exception types that differ by distribution
            advice = "; the flags of shift-edge go before --ros-args" if "Unknown" in type(error).__name__ else ""
            raise ShiftError(f"ROS did not start: {' '.join(str(error).split())}{advice}") from None
        cleanup.callback(node.destroy_node)
        self._connect, self._cleanup = connect, cleanup
        self._stopped, self._failure = threading.Event(), list[BaseException]()
        self._last_diagnostics = 0.0
        self.notices = Notices(node.get_logger())
        self._values: dict[str, Any] = {}
        self._declared = dict(parameters.NODE)
        self._declare(parameters.NODE)
        for sensor in dict.fromkeys([*USUAL_NAMES, *(self._values["sensors"] or ())]):
            self._declare({f"{sensor}.{key}": each for key, each in parameters.SENSOR.items()})
            parameters.sensor_options(sensor, self._values)
        node.add_on_set_parameters_callback(self._set_parameters)

    def run(self, keeper: Keeper | None) -> dict[str, int]:
        """Runs until `stop`. Returns the numbers of frames that were received and fused."""
        node, values, notices, ros_clock = self._node, self._values, self.notices, self._node.get_clock()
        status_client, frames_client, map_client, scan_client, self._save_client = clients = [
            self._connect() for _ in range(5)
        ]
        clock = RosClock(lambda: ros_clock.now().nanoseconds / 1e9, lambda: ros_clock.ros_time_is_active, notices)
        poses = Poses(values["world_frame"], values["body_frame"], notices, self._start_new_world)
        self._shared = shared = Shared(
            poses, clock, notices, ServiceLink(status_client, notices, keeper), Sender(frames_client)
        )
        self._subscriber, outputs = Subscriber(node, values, shared), Outputs(node, values, shared)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 1)
        self._executor = executor = SingleThreadedExecutor()
        group = ReentrantCallbackGroup()  # a service that waits must not hold up the subscriptions
        node.create_service(Trigger, "~/save_map", self._save_map, callback_group=group)
        node.create_service(Trigger, "~/clear_map", self._clear_map, callback_group=group)
        node.create_timer(_CHECK_S, self._check, clock=Clock(clock_type=ClockType.STEADY_TIME))
        executor.add_node(node)
        threads = [
            self._repeat(shared.service.refresh, lambda: _STATUS_S if shared.service.status else _RETRY_S),
            self._repeat(release_free_memory, lambda: _TRIM_S),
            self._repeat(partial(outputs.publish_map, map_client), lambda: 1 / values["rate_hz"]),
            self._repeat(partial(outputs.publish_scan, scan_client), lambda: SCAN_PERIOD_S),
        ]
        try:
            while not self._stopped.is_set():
                executor.spin_once()
        finally:
            self.stop()
            shared.sender.close()
            for client in clients:
                client.close()
            for thread in threads:
                thread.join()
            executor.shutdown()
        if self._failure:
            raise self._failure[0]
        streams = self._subscriber.streams.values()
        return {"frames": sum(each.received for each in streams), "frames_fused": sum(each.fused for each in streams)}

    def stop(self) -> None:
        """A signal handler may call it."""
        self._stopped.set()

    def _declare(self, wanted: dict[str, parameters.Parameter]) -> None:
        self._declared |= wanted
        for name, each in wanted.items():
            descriptor = ParameterDescriptor(description=each.meaning, read_only=not each.settable, dynamic_typing=True)
            self._values[name] = self._node.declare_parameter(name, each.default, descriptor).value
            if fault := parameters.fault_in(name, each, self._values[name]):
                raise ShiftError(fault)

    def _set_parameters(self, changes: Sequence[Any]) -> Any:
        own = {change.name: change.value for change in changes if change.name in self._declared}
        for name, value in own.items():
            if fault := parameters.fault_in(name, self._declared[name], value):
                return SetParametersResult(successful=False, reason=fault)
        self._values.update(own)
        return SetParametersResult(successful=True)

    def _repeat(self, work: Callable[[], object], period_s: Callable[[], float]) -> threading.Thread:
        def run() -> None:
            try:
                while not self._stopped.is_set():
                    began = time.monotonic()
                    work()
                    self._stopped.wait(max(began + period_s() - time.monotonic(), _RETRY_S / 10))
            except BaseException as error:  # a node that has lost a thread must not seem to work
                self._failure.append(error)
                self.stop()

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        return thread

    def _check(self) -> None:
        if keeper := self._shared.service.keeper:
            keeper.keep_running()
        self._subscriber.check()
        self.notices.confirm_suspicions()
        if time.monotonic() > self._last_diagnostics + _DIAGNOSTICS_S - _CHECK_S / 2:
            self._last_diagnostics = time.monotonic()
            if self._diagnostics.get_subscription_count():
                streams = self._subscriber.streams.values()
                self._diagnostics.publish(diagnostics(self._node.get_name(), self._shared, streams))

    def _start_new_world(self, reason: str) -> None:
        self.notices.warn(("world", reason), f"the map is cleared: {reason}", lasts=False)
        self._reset(lambda _: None)

    def _reset(self, done: Callable[[ShiftError | None], object]) -> None:
        """It goes the way of the frames, so that none from before it comes after it."""
        self._subscriber.drop_waiting()
        self._shared.sender.drop_frames()
        self._shared.sender.put(Job(Client.reset, done))

    async def _clear_map(self, _: Any, response: Any) -> Any:
        outcome = Future()
        self._reset(lambda error: self._resolve(outcome, error or "the map is empty"))
        return _answered(response, await outcome)

    async def _save_map(self, _: Any, response: Any) -> Any:
        def save() -> None:
            try:
                self._resolve(outcome, self._save_client.save(name)["path"])
            except ShiftError as error:
                self._resolve(outcome, error)

        outcome, name = Future(), self._values["map_name"] or time.strftime("map-%Y%m%d-%H%M%S")
        threading.Thread(target=save, daemon=True).start()
        return _answered(response, await outcome)

    def _resolve(self, outcome: Any, result: ShiftError | str) -> None:
        outcome.set_result(result)
        self._executor.wake()


def _answered(response: Any, result: ShiftError | str) -> Any:
    response.success, response.message = isinstance(result, str), printable(str(result))
    return response
