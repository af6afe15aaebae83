"""The coordinator's half of each method, as scripts with no I/O and no clock."""
