"""Text tables of stamped rows, however they were saved: an IMU's readings, frames' stamps, poses."""
