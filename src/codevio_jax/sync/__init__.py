"""The images' rotation against the gyro's: time offset, extrinsic rotation and axes, and whether they agree."""
