from types import SimpleNamespace

import numpy as np
import pytest

from shift_edge import Camera, Mapper
from shift_edge.evaluation.flights import room_flight
from shift_edge.evaluation.metrics import score
from shift_edge.evaluation.references import Reference, SceneReference
from shift_edge.evaluation.runs import fuse_frames


def on_axis(*heights, x=0.0):
    return np.array([(x, 0.0, height) for height in heights])


def test_each_figure_is_as_worked_out_on_paper():
    arrays = {
        "voxel_size": 0.1,
        "truncation": 0.2,
        "vertices": on_axis(0.02, -0.04),
        # Right; 3 cm off behind the surface; 4 cm off a truth that is cut to the truncation; outside the band.
        "tsdf_points": on_axis(0.1, -0.1, 0.5, 0.01),
        "tsdf": np.array([0.1, -0.13, 0.16, 0.2]),
        # Right; clearance 30 cm too high; 40 cm too low; not free; too far from the truth to count.
        "esdf_points": on_axis(0.5, 0.5, 1.0, -0.1, 3.0),
        "esdf": np.array([0.5, 0.8, 0.6, -0.9, 2.0]),
    }
    reference = Reference(np.vstack([on_axis(0.0), on_axis(0.0, x=9.0)]))
    assert score(SimpleNamespace(arrays=lambda: arrays), reference) == pytest.approx(
        {
            "tsdf_rmse_cm": 5 / 3**0.5,
            "mesh_to_gt_cm": 3,
            "chamfer_l1_cm": (3 + (2 + 20) / 2) / 2,
            "coverage_pct": 50,
            "esdf_rmse_cm": 50 / 3**0.5,
            "overstated_pct": 100 / 3,
            "known_free_m3": 0.004,
        }
    )


def test_an_empty_map_has_no_errors_and_no_coverage():
    figures = score(Mapper(), Reference(on_axis(0.0)))
    assert (figures.pop("coverage_pct"), figures.pop("known_free_m3")) == (0, 0)
    assert np.isnan(list(figures.values())).all()


def test_a_sample_gives_nearly_the_figures_of_the_whole():
    flight, mapper = room_flight(8, Camera(160, 120, 120, 120, 79.5, 59.5)), Mapper()
    fuse_frames(mapper, flight)
    reference = SceneReference(flight, (0.1, 5.0), 0.02)
    whole, sampled = score(mapper, reference), score(mapper, reference, samples=4000)
    assert whole["mesh_to_gt_cm"] < 1
    assert sampled != whole
    assert sampled == pytest.approx(whole, rel=0.1, abs=0.1)
