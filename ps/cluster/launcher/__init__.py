"""Training on a server and workers that this process starts on loopback."""
