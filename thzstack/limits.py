"""Sizes past which thzstack refuses at once, or leaves the numbers on disk."""

MAX_LAYERS = 1_000  # of a stack, each of which is multiplied into its chain
MAX_POINTS = 5_000_000  # of a trace, whose padded spectra must fit in memory
MAX_FREQUENCIES = 100_000  # of a result, each of which is a fit
MAX_FILE_BYTES = 1 << 30  # of a file that is read into memory whole
MAX_TERM_KINDS = 2_000  # products of unknown factors in a chain, all evaluated at each step
MAX_SERIES_VALUES = 200_000_000  # traces times frequencies, of a result in memory
MAX_TRACES = 100_000_000  # of a series on disk, whose coordinates still take memory

#: In an HDF5 file over the limit, larger arrays stay on disk. Axes and references are far smaller.
LARGE_ARRAY_BYTES = 16 << 20
#: A larger saved series is memory-mapped. A smaller one is read, so that its file may change.
LARGE_RESULT_BYTES = 64 << 20
