"""Usage: map_frames.py FOLDER. Maps the frames in the folder. test_agreement.py runs this on each architecture."""

import json
import pickle
import platform
import sys
from pathlib import Path

import numpy as np

import shift_edge
from shift_edge import Config, Mapper
from shift_edge.evaluation.runs import fuse_frames


def main(folder):
    machine = platform.machine()
    for path in folder.glob("*.frames"):
        preset, frames = pickle.loads(path.read_bytes())
        mapper = Mapper(Config.load(preset, {"map.memory_mb": 48}))
        fuse_frames(mapper, frames)
        np.savez(path.with_suffix(f".{machine}.npz"), **mapper.arrays())
        mapper.save(path.with_suffix(f".{machine}.shiftmap"))
        for saved in folder.glob(f"{path.stem}.*.shiftmap"):
            if machine not in saved.name:
                np.savez(f"{saved}.opened.npz", **Mapper.load(saved).arrays())
    print(json.dumps({"machine": machine, "simd": mapper.stats()["simd"], "package": shift_edge.__file__}))


main(Path(sys.argv[1]))
