"""Joins a bag's tf topics into one tree. Two vehicles may each have their own, with the same names for their frames."""

from collections.abc import Mapping

from ..ros.tf import Tree


def is_static(topic: str) -> bool:
    return topic.endswith("_static")


def topics_to_read(tf_topics: list[str], pose_topic: str | None) -> list[str]:
    """With a tf topic for the poses, that one and the static ones that are not another vehicle's. Otherwise all."""
    if pose_topic not in tf_topics:
        return tf_topics
    moving = {_namespace(topic) for topic in tf_topics if not is_static(topic)}
    return [
        topic
        for topic in tf_topics
        if topic == pose_topic
        or (is_static(topic) and (_kinship(topic, pose_topic) or _namespace(topic) not in moving))
    ]


def joined(trees: Mapping[str, Tree], pose_topic: str | None) -> Tree:
    """One tree from those of the topics. Where they compete, those nearest in name to `pose_topic` win."""
    tree = Tree()
    for kinship in sorted({_kinship(topic, pose_topic) for topic in trees}, reverse=True):
        tree.adopt({topic: own for topic, own in trees.items() if _kinship(topic, pose_topic) == kinship})
    return tree


def _namespace(topic: str) -> str:
    return "/" + topic.lstrip("/")[: topic.lstrip("/").rfind("/") + 1]


def _kinship(topic: str, pose_topic: str | None) -> int:
    """0 unless the pose topic lies in this topic's namespace, and then the higher the nearer."""
    if pose_topic is None or not _namespace(pose_topic).startswith(_namespace(topic)):
        return 0
    return len(_namespace(topic)) + (topic == pose_topic)
