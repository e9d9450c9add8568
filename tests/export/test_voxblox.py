"""Files are decoded by the protobuf library, with the fields of Voxblox's Layer.proto and Block.proto."""

import io

import numpy as np
import pytest
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, proto

from shift_edge import Camera, Config, Mapper, ShiftError
from shift_edge.evaluation.scenes import Cylinder, Plane, Scene, body_pose, camera_pose
from shift_edge.export import voxblox

CAMERA = Camera(160, 120, 130, 130, 79.5, 59.5)
WALL, POLE = Plane((1.03, 0, 0), (-1, 0.3, 0.1)), Cylinder((-0.4, 0.2, -3), (-0.4, 0.2, 3), 0.01)
PAINT = (250, 120, 3)
FIELDS = {
    "Layer": "double voxel_size, uint32 voxels_per_side, string type",
    "Block": "int32 voxels_per_side, double voxel_size, double x, double y, double z, bool has_data, uint32 words",
}


def message_classes():
    file, kinds = descriptor_pb2.FileDescriptorProto(name="voxblox.proto"), descriptor_pb2.FieldDescriptorProto
    for message, fields in FIELDS.items():
        described = file.message_type.add(name=message)
        for number, (kind, name) in enumerate(map(str.split, fields.split(",")), 1):
            label = kinds.LABEL_REPEATED if name == "words" else kinds.LABEL_OPTIONAL
            described.field.add(name=name, number=number, type=getattr(kinds, f"TYPE_{kind.upper()}"), label=label)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return [message_factory.GetMessageClass(pool.FindMessageTypeByName(name)) for name in FIELDS]


def decode(path, side, voxel_size=0.1):
    """Each layer's voxel centres and words."""
    (layer_class, block_class), stream, layers = message_classes(), io.BytesIO(path.read_bytes()), {}
    for name, width in (("tsdf", 3), ("esdf", 2)):
        count = shift = 0
        while (byte := stream.read(1)[0]) >= 128:
            count, shift = count | (byte - 128) << shift, shift + 7
        header = proto.parse_length_prefixed(layer_class, stream)
        assert (header.type, header.voxels_per_side, header.voxel_size) == (name, side, float(np.float32(voxel_size)))
        blocks = [proto.parse_length_prefixed(block_class, stream) for _ in range((count | byte << shift) - 1)]
        assert all((b.has_data, b.voxels_per_side, b.voxel_size) == (True, side, header.voxel_size) for b in blocks)
        number = np.arange(side**3)
        within = (np.column_stack([number % side, number // side % side, number // side**2]) + 0.5) * voxel_size
        centres = np.reshape([np.add((b.x, b.y, b.z), within) for b in blocks], (-1, 3))
        layers[name] = centres, np.array([b.words for b in blocks], np.uint32).reshape(len(centres), width)
    assert not stream.read()
    return layers


def mapped(shapes, settings=None, position=(-2.0, 0.1, -0.2)):
    mapper, pose = Mapper(Config.load("rgbd", {"map.memory_mb": 16, **(settings or {})})), camera_pose(position, 5)
    for _ in range(3):
        mapper.integrate_depth(
            Scene(shapes).depth(pose, CAMERA), pose, CAMERA, color=np.full((120, 160, 3), PAINT, "B")
        )
    return mapper


@pytest.mark.parametrize("side", voxblox.SIDES)
def test_the_layers_hold_the_true_wall_and_every_known_voxel(tmp_path, side):
    mapper = mapped([WALL], {"map.color": True})
    voxblox.write(mapper, tmp_path / "a.voxblox", side)
    layers, arrays = decode(tmp_path / "a.voxblox", side), mapper.arrays()

    centres, words = layers["esdf"]
    assert set(words[:, 1]) == {0, 1}
    observed = words[:, 1] == 1
    theirs, ours = (np.lexsort(points.round(3).T) for points in (centres[observed], arrays["esdf_points"]))
    assert np.allclose(centres[observed][theirs], arrays["esdf_points"][ours], atol=1e-9)
    assert np.array_equal(words[observed, 0].view(np.float32)[theirs], arrays["esdf"][ours])

    centres, words = layers["tsdf"]
    (distance, weight), truth = words[:, :2].T.copy().view(np.float32), WALL.distance(centres)
    assert np.array_equal(weight > 1e-6, observed)  # Voxblox's own test
    assert np.percentile(np.abs(distance - np.minimum(truth, 0.2))[observed], 99) < 0.03
    assert np.mean(words[observed & (np.abs(truth) < 0.05), 2] == 0xFA7803FF) > 0.99


def test_the_tsdf_keeps_a_thin_pole_for_a_server_that_recomputes_the_esdf(tmp_path):
    voxblox.write(mapped([WALL, POLE]), tmp_path / "a.voxblox")
    centres, words = decode(tmp_path / "a.voxblox", 16)["tsdf"]
    beside = (POLE.distance(centres) < 0.12) & (np.abs(centres[:, 2] + 0.2) < 0.5) & (words[:, 1] > 0)
    assert beside.sum() >= 20
    assert (words[beside, 0].view(np.float32) <= POLE.distance(centres[beside]) + 0.05).all()


def test_a_reanchored_map_is_resampled_in_the_new_frame(tmp_path):
    mapper, change = mapped([WALL, POLE], {"map.color": True}), body_pose((20.03, -7, 1), 35, 10)
    mapper.reanchor(change)
    voxblox.write(mapper, tmp_path / "a.voxblox")
    layers = decode(tmp_path / "a.voxblox", 16)
    (centres, words), esdf = layers["tsdf"], layers["esdf"][1][:, 0].copy().view(np.float32)
    (tsdf, weight), old = words[:, :2].T.copy().view(np.float32), (centres - change[:3, 3]) @ change[:3, :3]
    known, truth = weight > 1e-6, Scene([WALL, POLE]).distance(old)
    assert known.sum() > 0.7 * len(mapper.arrays()["esdf"])
    assert np.percentile(np.abs(tsdf - np.minimum(truth, 0.2))[known], 95) < 0.03
    assert np.percentile(np.abs(esdf - truth)[known], 95) < 0.05
    assert np.mean(words[known & (np.abs(WALL.distance(old)) < 0.05), 2] == 0xFA7803FF) > 0.99
    beside = known & (POLE.distance(old) < 0.12) & (np.abs(old[:, 2] + 0.2) < 0.5)
    assert beside.sum() >= 20
    assert (tsdf[beside] <= truth[beside] + 0.07).all()


def test_an_empty_map_gives_two_empty_layers(tmp_path):
    assert voxblox.write(Mapper(), tmp_path / "a.voxblox") == {"blocks": 0}
    assert [len(centres) for centres, _ in decode(tmp_path / "a.voxblox", 16).values()] == [0, 0]


def test_what_voxblox_could_not_load_is_refused(tmp_path):
    with pytest.raises(ShiftError, match="local origin"):
        voxblox.write(
            mapped([WALL], position=(-465000, 0, 0), settings={"method.no_return_is_free": True}), tmp_path / "a"
        )
    with pytest.raises(ShiftError, match="voxels_per_side"):
        voxblox.write(Mapper(), tmp_path / "a", 12)
    assert not list(tmp_path.iterdir())
