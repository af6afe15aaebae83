"""A worker's end of its stream to a server, for the daemon and for tasks of other engines."""
