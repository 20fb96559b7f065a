"""Limits well above real use. Past them a file is refused before it can take much time or memory."""

MAX_IMAGE_SIDE = 8192
MAX_IMAGE_BYTES = 512 * 2**20

MAX_ROWS = 100_000_000
"""More than a day at 1,000 Hz."""
MAX_TABLE_BYTES = 16 * 2**30
MAX_LINE_CHARACTERS = 65_536
MAX_ZERO_BYTES = 64 * 2**20
"""In a table. A logger that loses power leaves some."""
MAX_ROWS_SORTED_WHOLE = 2_000_000
"""A table in no order at all has to be held in memory."""

IMU_RATES_HZ = (20.0, 10_000.0)
CAMERA_RATES_HZ = (1.0, 1_000.0)

MAX_READOUT_S = 0.25

MAX_CALIBRATION_CHARACTERS = 500_000
MAX_CALIBRATION_NESTING = 32
MAX_CALIBRATION_VALUES = 20_000

MAX_UNPACKED_BYTES = 256 * 2**30
MAX_ZIP_ENTRIES = 2_000_000
MAX_ZIP_RATIO = 200
"""Unpacked over packed size, of a large file in a zip. Real tables stay under 20."""
MAX_BAG_RECORD_BYTES = 2**30
