"""Places that were seen twice: their recognition and verification, and the pose graph that closes the loops."""
