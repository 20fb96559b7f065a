"""Simulated flights through furnished rooms: IMU samples, feature tracks, and images with exact depth."""

from codevio_jax.sim.asl import write_recording
from codevio_jax.sim.faults import Fault, spoil
from codevio_jax.sim.flight import Flight, simulate_flight
from codevio_jax.sim.sensors import PRESETS, Sensors
from codevio_jax.sim.tracks import simulate_tracks

__all__ = ["PRESETS", "Fault", "Flight", "Sensors", "simulate_flight", "simulate_tracks", "spoil", "write_recording"]
