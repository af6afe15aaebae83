"""A node's half of the softmax loss."""
