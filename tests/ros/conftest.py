from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def ros():
    """The module that starts the node and plays to it."""
    pytest.importorskip("rclpy", reason="needs ROS 2: run bash .ci/check-ros")
    import ros_player

    if not ros_player.is_isolated():
        pytest.skip("ROS is run only in a network namespace that has nothing but the loopback: run bash .ci/check-ros")
    with pytest.MonkeyPatch.context() as patch:  # So that even a busy machine loses no message.
        patch.setenv(
            "FASTDDS_DEFAULT_PROFILES_FILE", str(Path(__file__).parents[2] / "examples/fastdds_large_images.xml")
        )
        yield ros_player
