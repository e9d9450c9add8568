"""What differs between the two simulators: how to start them, and how a pilot flies them."""

import os
import struct

from shift_edge.service.autopilot.codec import mavlink

STATION_PORT, LINK_PORT = 14550, 14540


class ArduCopter:
    name, truth_id = "ArduCopter", mavlink.MAVLINK_MSG_ID_SIM_STATE
    modes = {"avoiding": (5,), "altitude": (2,), "PosHold": (16,), "Guided": (4,)}  # noqa: RUF012
    gps_off, gps_on = {"SIM_GPS_DISABLE": 1, "SIM_GPS1_ENABLE": 0}, {"SIM_GPS_DISABLE": 0, "SIM_GPS1_ENABLE": 1}
    drift = {"SIM_BARO_DRIFT": -0.01, "SIM_BAR2_DRIFT": -0.01}  # noqa: RUF012

    def __init__(self, binary):
        self.binary = binary

    def command(self, folder, parameters, speed):
        # A quadcopter whose accelerometers count as calibrated, which they do not with exact values.
        basics = {"FRAME_CLASS": 1, "FRAME_TYPE": 1, "MOT_THST_HOVER": 0.39, "DISARM_DELAY": 0, "LOG_BACKEND_TYPE": 0}
        for unit in ("INS_ACC", "INS_ACC2"):
            basics |= {f"{unit}{part}_{axis}": at + 0.002 for part, at in (("OFFS", 0), ("SCAL", 1)) for axis in "XYZ"}
        (folder / "parameters").write_text("".join(f"{key} {value}\n" for key, value in (basics | parameters).items()))
        ports = [f"--serial{n}=udpclient:127.0.0.1:{port}" for n, port in ((0, STATION_PORT), (2, LINK_PORT))]
        flags = ["--model=x", "--home=47,8,100,0", f"--speedup={speed}", "--defaults=parameters"]
        return [self.binary, *flags, *ports], os.environ

    def sticks(self, forward, right, up, clockwise):
        pulses = (round(1500 + 500 * stick) for stick in (right, -forward, up, clockwise))
        return mavlink.MAVLink_rc_channels_override_message(1, 1, *pulses, 0, 0, 0, 0)

    def parameter(self, name, value):
        return mavlink.MAVLink_param_set_message(1, 1, name.encode(), value, mavlink.MAV_PARAM_TYPE_REAL32)

    def truth(self, state):
        return state.lat_int / 1e7, state.lon_int / 1e7, state.alt, (state.q1, state.q2, state.q3, state.q4)


class Px4:
    name, truth_id = "PX4", mavlink.MAVLINK_MSG_ID_HIL_STATE_QUATERNION
    modes = {"avoiding": (3,), "altitude": (2,)}  # noqa: RUF012
    gps_off, gps_on = {"SIM_GPS_USED": 0}, {"SIM_GPS_USED": 10}
    drift = {}  # noqa: RUF012  # the noise of its GNSS is enough

    def __init__(self, binary):
        self.binary = binary

    def command(self, folder, parameters, speed):
        basics = {"SDLOG_MODE": -1, "COM_DISARM_PRFLT": -1}
        environment = {f"PX4_PARAM_{key}": f"{value:g}" for key, value in (basics | parameters).items()}
        environment |= {"PX4_SIM_MODEL": "sihsim_quadx", "PX4_SIMULATOR": "sihsim", "PX4_SIM_SPEED_FACTOR": str(speed)}
        return [self.binary, "-d", "-w", folder, self.binary.parents[1] / "etc"], os.environ | environment

    def sticks(self, forward, right, up, clockwise):
        axes = 1000 * forward, 1000 * right, 500 + 500 * up, 1000 * clockwise
        return mavlink.MAVLink_manual_control_message(1, *map(round, axes), 0)

    def parameter(self, name, value):
        """For integers, which it takes as their own bytes."""
        (as_float,) = struct.unpack("<f", struct.pack("<i", value))
        return mavlink.MAVLink_param_set_message(1, 1, name.encode(), as_float, mavlink.MAV_PARAM_TYPE_INT32)

    def truth(self, state):
        return state.lat / 1e7, state.lon / 1e7, state.alt / 1e3, state.attitude_quaternion


def recognize(binary):
    """Raises ValueError for a file that is neither."""
    if not (binary.is_file() and os.access(binary, os.X_OK)):
        raise ValueError(f"{binary} is not a program")
    content = binary.read_bytes()
    if b"ArduCopter" in content:
        return ArduCopter(binary)
    if b"simulator_sih" not in content:
        raise ValueError(f"{binary} is neither ArduCopter's SITL, nor PX4's with its SIH simulator")
    if not (binary.parents[1] / "etc").is_dir():
        raise ValueError(f"PX4 needs its folder etc, beside the folder of {binary}")
    return Px4(binary)
