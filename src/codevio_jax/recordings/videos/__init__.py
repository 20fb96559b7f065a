"""Videos, and the IMU track in a GoPro's. Only this package needs PyAV."""
