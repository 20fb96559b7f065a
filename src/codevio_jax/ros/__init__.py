"""The ROS 2 node. Only `node`, `inputs`, `outputs` and `messages` import ROS, which is the user's own."""
