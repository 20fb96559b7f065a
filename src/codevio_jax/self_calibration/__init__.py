"""A calibration from ordinary motion in an ordinary scene. `procedure.py` has the steps in their order."""
