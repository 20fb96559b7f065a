"""The IMU's history, and the sensors' streams as the estimator takes them."""
