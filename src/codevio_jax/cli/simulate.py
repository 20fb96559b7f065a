"""`codevio simulate`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

import tyro

from codevio_jax.cli._progress import progress_bar


@dataclass(frozen=True)
class _Options:
    """Write an ASL recording of a flight through a furnished room, with exact poses and depth."""

    out: Path
    """The folder to write."""
    motion: Path | None = None
    """Follow this ASL recording's ground truth, with its calibration. Without it: fly --pattern."""
    pattern: Literal["tour", "look-around", "hover", "handheld", "walk"] = "tour"
    """After a rest: fly laps of the room, turn by hand on one spot, climb a little and stay, scan a bedroom
    slowly by hand, or walk through a larger room."""
    seconds: float | None = None
    """How long to fly. By default 12 s, or the whole of --motion."""
    seed: int = 0
    """Draws the room, the tour and the noise."""
    sensors: Literal["clean", "consumer", "fisheye", "handheld", "phone"] = "clean"
    """consumer: 1280 x 720 at 30 Hz with jitter, an unstated time offset, an accelerometer 3 % high and stated noise
    ten times too low. fisheye: an equidistant lens of 163 degrees. handheld: like a RealSense D435i, with an
    uncalibrated IMU, overstated noise and unstated distortion. phone: a rolling shutter, optical stabilisation and an
    IMU that is stamped on arrival."""
    stereo: bool = False
    """Also render a second camera, as cam1: that of --motion, or else one 11 cm to the right of the first."""
    image_rate_hz: float | None = None
    """Instead of the sensors' own."""
    imu_rate_hz: float | None = None
    """Instead of the sensors' own."""
    time_offset_s: float | None = None
    """Instead of the sensors' own. An image stamped t is taken at t + this on the IMU's clock."""
    readout_s: float | None = None
    """Give the camera a rolling shutter that takes this long from the first row to the last."""
    fault: Annotated[tuple[str, ...], tyro.conf.UseAppendAction, tyro.conf.arg(metavar="FAULT")] = ()
    """KIND[,size=N][,start_s=S][,seconds=S]; may be repeated. The kinds: vibration, imu-decimated, imu-bursts,
    imu-jitter, imu-disordered, imu-held, imu-dropout, imu-filled, knock, vibration-clips, accel-negated, accel-swapped,
    noise-misstated, frames-dropped, frames-jitter, frames-repeated, camera-frozen, blank, clock-drift, clock-step,
    focal-wrong, rectified. Or random, which is drawn from --seed."""
    overwrite: bool = False
    """Replace an earlier simulation in --out. Files that codevio did not write are never removed."""


def main(arguments: list[str]) -> None:
    options = tyro.cli(_Options, args=arguments, prog="codevio simulate", config=(tyro.conf.FlagCreatePairsOff,))
    from codevio_jax.sim import PRESETS, Fault, simulate_flight, spoil, write_recording

    changes = {name: getattr(options, name) for name in ("image_rate_hz", "imu_rate_hz", "time_offset_s", "readout_s")}
    sensors = replace(
        PRESETS[options.sensors],
        stereo=options.stereo,
        **{name: new for name, new in changes.items() if new is not None},
    )
    faults: list[Fault] = []
    for text in options.fault:
        if text == "random":
            plan = simulate_flight(motion=options.motion, seconds=options.seconds, seed=options.seed, sensors=sensors)
            flight_s = (plan.imu.times_ns[-1] - plan.capture_times_ns[0]) / 1e9
            faults.append(Fault.random(options.seed + len(faults), float(flight_s)))
        else:
            faults.append(Fault.parse(text))
    with progress_bar("Rendering") as progress:
        flight = write_recording(
            options.out,
            motion=options.motion,
            seconds=options.seconds,
            seed=options.seed,
            sensors=sensors,
            pattern=options.pattern,
            faults=faults,
            overwrite=options.overwrite,
            progress=progress,
        )
    written = spoil(flight, faults)
    print(f"Wrote {len(written.image_times_ns)} images and {len(written.imu.times_ns)} IMU samples to {options.out}")
    for fault in faults:
        print(f"Fault: {fault}")
