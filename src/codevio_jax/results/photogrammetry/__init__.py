"""A run for Gaussian splatting and photogrammetry: full-size photos, their poses, and points seen in them."""
