"""The stated limits on input. Anything past one is refused before memory is set aside for it."""

# The server holds several dense float64 vectors of this length: 0.8 GB each at the limit.
MAX_INDEX = 100_000_000
MAX_LINE_BYTES = 256 * 2**20
# Values are stored as float32 pairs.
MAX_VALUE = 3.4e38
MAX_THREADS = 1024
MAX_WORKERS = 4096
MAX_NODES = 1_000_000
