"""Determines a recording's sensor, and converts its stored data to what the mapper takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..errors import ShiftError
from ..sensors import Camera, Lidar
from .calibration import INTRINSICS_FILE, given_calibration
from .calibration.cloud_camera import CloudCamera, find_cloud_camera
from .calibration.distortion import Undistortion
from .calibration.image_size import fit_to_image_size
from .calibration.lidar_geometry import estimate_lidar
from .depth_scale import choose_depth_scale
from .formats.clouds import Cloud, Colors
from .source import Capture, Options, Remarks, Source

Converted = tuple[NDArray[Any], Colors | None]

OUT_OF_VIEW = "some clouds reach beyond the camera's image, and those points are left out: give its true --intrinsics"


class View(Protocol):
    """Converts a recording's stored images or clouds to frames of one sensor."""

    @property
    def sensor(self) -> Camera | Lidar:
        """The camera or LiDAR of the converted frames."""

    @property
    def scale(self) -> float:
        """Metres per stored unit."""

    @property
    def stored_axes(self) -> str:
        """The axis convention of the stored data. By default, the poses have the same one."""

    def convert(self, capture: Any, image: Colors | None, colored: bool) -> Converted:
        """Converts a stored image or cloud, and returns the frame's data and its colour image."""


@dataclass(frozen=True)
class _DepthView:
    sensor: Camera
    scale: float
    is_float: bool
    undistortion: Undistortion | None
    stored_axes = "optical"

    def convert(self, capture: NDArray[Any], image: Colors | None, colored: bool) -> Converted:
        height, width = capture.shape
        if (width, height) != (self.sensor.width, self.sensor.height):
            first = f"{self.sensor.width} x {self.sensor.height}"
            raise ShiftError(f"it has {width} x {height} pixels, but the first frame has {first}", "bad_shape")
        if (capture.dtype.kind == "f") != self.is_float:
            raise ShiftError("its encoding is not that of the first frame", "bad_dtype")
        if image is not None and image.shape[:2] != capture.shape:
            size = f"{image.shape[1]} x {image.shape[0]}"
            raise ShiftError(f"its colour image has {size} pixels, not the depth's {width} x {height}", "bad_shape")
        depth = _scaled(capture, self.scale) if self.is_float else capture
        if self.undistortion is None:
            return depth, image
        return self.undistortion.apply(depth), None if image is None else self.undistortion.apply(image)


@dataclass(frozen=True)
class _CloudCameraView:
    camera: CloudCamera
    scale: float
    remarks: Remarks

    @property
    def sensor(self) -> Camera:
        return replace(self.camera.camera, depth_scale=self.scale)

    @property
    def stored_axes(self) -> str:
        return self.camera.axes

    def convert(self, capture: Cloud, image: Colors | None, colored: bool) -> Converted:
        depth, color, outside = self.camera.render(capture, colored)
        if outside > len(capture.points) / 100 and OUT_OF_VIEW not in self.remarks.warnings:
            self.remarks.warnings.append(OUT_OF_VIEW)
        return _scaled(depth, self.scale), color


@dataclass(frozen=True)
class _ScanView:
    sensor: Lidar
    scale: float
    stored_axes = "body"

    def convert(self, capture: Cloud, image: Colors | None, colored: bool) -> Converted:
        return _scaled(capture.points, self.scale), None


def choose_view(samples: Sequence[Capture], source: Source, options: Options, remarks: Remarks) -> View:
    """Determines the sensor from sample frames, and returns its View. `samples` starts with the first frame."""
    if not isinstance(samples[0], Cloud):
        return _depth_view(samples[0], source, options, remarks)
    clouds = [sample for sample in samples if isinstance(sample, Cloud)]
    scale = 1.0 if options.depth_scale is None else options.depth_scale
    if not 0 < scale < np.inf:
        raise ShiftError(f"the depth scale must be above 0, not {scale:g}", "bad_sensor")
    if options.lidar is None and (found := find_cloud_camera(clouds)):
        if options.intrinsics is None:
            remarks.notes.append(f"the clouds are a depth camera's, and are read as images; {found.origin}")
        else:
            given = given_calibration(options.intrinsics)
            size = given.size or found.size_for(given.cx, given.cy)
            found = replace(found, camera=Camera(*size, given.fx, given.fy, given.cx, given.cy), by_place=False)
        return _CloudCameraView(found, scale, remarks)
    if options.intrinsics is not None:
        remarks.notes.append("--intrinsics is ignored: this recording holds scans")
    return _ScanView(options.lidar or estimate_lidar([_scaled(cloud.points, scale) for cloud in clouds]), scale)


def describe_sensor(sensor: Camera | Lidar, in_full: bool = False) -> str:
    """Describes a sensor in one phrase. `in_full` adds a camera's intrinsics."""
    if isinstance(sensor, Camera):
        lens = f", fx {sensor.fx:g}, fy {sensor.fy:g}, cx {sensor.cx:g}, cy {sensor.cy:g}" if in_full else ""
        return f"a {sensor.width} x {sensor.height} camera, {sensor.depth_scale:g} m per unit{lens}"
    return f"a LiDAR of {sensor.rows} x {sensor.columns}, {sensor.fov_up_deg:+g} to {sensor.fov_down_deg:+g} degrees"


def _depth_view(first: NDArray[Any], source: Source, options: Options, remarks: Remarks) -> View:
    if options.lidar is not None:
        remarks.notes.append("--lidar is ignored: this recording holds depth images")
    assert source.find_calibration is not None
    (height, width), is_float = first.shape, first.dtype.kind == "f"
    calibration = fit_to_image_size(source.find_calibration(), width, height, remarks)
    camera = Camera(width, height, calibration.fx, calibration.fy, calibration.cx, calibration.cy)
    undistortion = None
    if not calibration.is_known_model:
        remarks.warnings.append(
            f"the distortion model {calibration.model!r} of {calibration.origin} cannot be undone, so the map may be "
            "bent: rectify the images first"
        )
    elif undistortion := Undistortion.if_it_matters(calibration, camera):
        remarks.notes.append(
            f"the lens's distortion ({calibration.model}, up to {undistortion.largest_shift:.1f} pixels) is undone; "
            "if the images are rectified already, give their --intrinsics FX,FY,CX,CY"
        )
    if options.intrinsics is None and "topic" not in remarks.facts and not calibration.origin.endswith(INTRINSICS_FILE):
        remarks.notes.append(f"the intrinsics are from {calibration.origin}; --intrinsics overrides them")
    scale = choose_depth_scale(first, calibration, source, options, remarks)
    return _DepthView(replace(camera, depth_scale=scale), scale, is_float, undistortion)


def _scaled(values: NDArray[Any], scale: float) -> NDArray[Any]:
    return values if scale == 1 else values * np.float32(scale)
