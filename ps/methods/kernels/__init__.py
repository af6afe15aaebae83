"""The compiled loops of training, which run on a node's rows. All of them release the GIL."""
