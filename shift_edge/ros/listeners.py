"""Subscriptions that follow their publishers' type and QoS."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from ..errors import ShiftError
from ..recordings.ros.livox import LIVOX_TYPES, decode_livox
from .notices import Notices

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks


class _Match(NamedTuple):
    kind: str
    is_reliable: bool
    is_latched: bool


def message_type(kind: str) -> Any:
    """The class of a type such as "sensor_msgs/msg/Image", or None if its package is not installed."""
    package, _, name = kind.rpartition("/")
    try:
        return getattr(import_module(package.replace("/", ".")), name)
    except ImportError:
        return None


class Listener:
    """One topic, of any of the types `kinds`. The first is expected.

    It is reliable, since best effort loses large messages, unless a publisher offers only best effort. With `latched`
    it also gets what was published before it came.
    """

    def __init__(
        self,
        node: Any,
        topic: str,
        kinds: Sequence[str],
        on_message: Callable[[Any], None],
        notices: Notices,
        depth: int,
        latched: bool = False,
    ) -> None:
        self._node, self._name, self._kinds, self._on_message = node, topic, kinds, on_message
        self._notices, self._depth, self._latched = notices, depth, latched
        self.topic: str = node.resolve_topic_name(topic)
        self._subscriptions: dict[_Match, Any] = {}
        self.has_publisher = False
        if message_type(kinds[0]):
            self._subscribe({_Match(kinds[0], True, False)})

    def follow_publishers(self) -> None:
        publishers = self._node.get_publishers_info_by_topic(self.topic)
        self.has_publisher = bool(publishers)
        if not publishers:
            self._notices.clear(self)
            return
        kinds = {each.topic_type for each in publishers}
        kind = next((kind for kind in self._kinds if kind in kinds and message_type(kind)), None)
        if kind is None:
            self._notices.warn(self, self._why_unreadable(min(kinds)))
            return
        self._notices.clear(self)
        offers = [each.qos_profile for each in publishers if each.topic_type == kind]
        keeps = [self._latched and offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers]
        wanted = set()
        for is_latched in set(keeps):
            group = [offer for offer, kept in zip(offers, keeps, strict=True) if kept == is_latched]
            wanted.add(
                _Match(kind, all(offer.reliability == ReliabilityPolicy.RELIABLE for offer in group), is_latched)
            )
        self._subscribe(wanted)

    def _subscribe(self, wanted: set[_Match]) -> None:
        for match in self._subscriptions.keys() - wanted:
            self._node.destroy_subscription(self._subscriptions.pop(match))
        for match in wanted - self._subscriptions.keys():
            qos = QoSProfile(
                depth=self._depth,
                reliability=ReliabilityPolicy.RELIABLE if match.is_reliable else ReliabilityPolicy.BEST_EFFORT,
                durability=DurabilityPolicy.TRANSIENT_LOCAL if match.is_latched else DurabilityPolicy.VOLATILE,
            )
            is_livox = match.kind in LIVOX_TYPES  # rclpy would make an object of each point
            self._subscriptions[match] = self._node.create_subscription(
                message_type(match.kind),
                self._name,
                self._on_livox if is_livox else self._on_message,
                qos,
                event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
                raw=is_livox,
            )

    def _on_livox(self, data: bytes) -> None:
        try:
            message = decode_livox(data, False, f"a message of {self.topic}")
        except ShiftError as error:
            self._notices.warn((self, "bytes"), str(error), lasts=False)
            return
        self._on_message(message)

    def _why_unreadable(self, kind: str) -> str:
        if kind in self._kinds:
            return (
                f"{self.topic} cannot be read, since the package {kind.partition('/')[0]} is not installed or sourced"
            )
        return f"{self.topic} is a {kind}, and must be a {self._kinds[0]}: remap it to another topic"
