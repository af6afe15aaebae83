"""The worker's half of each method: a node's rows, made ready for a job. No I/O and no clock."""
