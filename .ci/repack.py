"""Writes a recording's first seconds into the current folder: as clip.mp4 with imu.csv, and as flight.bag."""

import sys
from pathlib import Path

from recordings.made_up import content_of, messages_of, write_bag
from recordings.made_up_videos import write_imu, write_video

from codevio_jax import open_recording

content = content_of(open_recording(sys.argv[1]), end_s=6.0)
first_ns = content.image_times_ns[0]
times_ms = ((content.image_times_ns - first_ns) / 1e6).round()
write_video(Path("clip.mp4"), content.images, times_ms, preset="ultrafast", crf="15")
write_imu(Path("imu.csv"), content, -first_ns)
write_bag(Path("flight.bag"), "ros1-lz4", messages_of(content))
