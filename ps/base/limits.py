"""The stated limits on input. Anything past one is refused before memory is set aside for it."""

# The server holds several dense float64 vectors of this length: 0.8 GB each at the limit.
MAX_INDEX = 100_000_000
MAX_LINE_BYTES = 256 * 2**20
# A compressed file may expand to this size, or to this many times its own, whichever is more.
MAX_EXPANDED_BYTES, MAX_EXPANSION = 512 * 2**20, 100
# A gzip file in a zip is packed twice.
MAX_PACKINGS = 3
# Below a URL, where links may run in a circle.
MAX_FOLDER_DEPTH = 64
# Values are stored as float32 pairs.
MAX_VALUE = 3.4e38
MAX_THREADS = 1024
MAX_WORKERS = 4096
MAX_NODES = 1_000_000
MAX_ROWS = 10**12
MAX_MESSAGE_BYTES = 2 * 2**30
MAX_QUEUED_JOBS = 1000
MAX_WATCHERS = 256
MAX_HISTORY = 10_000
# Of the ended jobs whose results were fetched, a server forgets the oldest. The newest stays.
MAX_ENDED_JOBS, MAX_KEPT_MODEL_BYTES = 100, 4 * 2**30
# It keeps the others for this long. With this many, or those bytes, it takes no new job.
UNFETCHED_DAYS, MAX_UNFETCHED_JOBS = 30, 2000
# How long a peer may leave pings unanswered before it counts as gone.
SILENCE_SECONDS, MIN_SILENCE_SECONDS, MAX_SILENCE_SECONDS = 6.0, 1.0, 86_400.0
MAX_PREDICTED_ROWS, MAX_PREDICTED_SCORES = 100_000, 5_000_000
MAX_CLASSES = 1000
# Classes times features: 2 GB.
MAX_MODEL_WEIGHTS = 250_000_000
# Each has a name. This leaves room for other columns beside a vector of 2**20 entries.
MAX_TABLE_FEATURES = 1_100_000
MAX_CSV_COLUMNS = 100_000
MAX_CSV_ROW_BYTES = 32 * 2**20
# A hash has 32 bits, of which one is its sign.
MAX_HASH_BITS = 31
# Of those in use. With the named features, that stays within MAX_INDEX.
MAX_BUCKETS = 2**26
# What n-grams, lists and crosses may make of one row.
MAX_ROW_HASHES = 100_000
# A cross repeats each value, however long, for each of the other columns' words.
MAX_CROSSED_BYTES = 100_000_000
MAX_BINS = 1000
# Of a table's names, with workers. A model file's header, which escapes them, may be 4 times this.
MAX_NAME_BYTES = 16 * 2**20
