"""Videos, the IMU track in a GoPro's, and the search for a video's clock. Only this package needs PyAV."""
