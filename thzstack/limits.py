"""Sizes past which thzstack refuses at once. All lie well above real use."""

MAX_LAYERS = 1_000
MAX_POINTS = 5_000_000
MAX_FREQUENCIES = 100_000
MAX_FILE_BYTES = 1 << 30
MAX_TERM_KINDS = 2_000
MAX_SERIES_VALUES = 200_000_000  # traces times frequencies
