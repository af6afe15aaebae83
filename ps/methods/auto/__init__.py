"""The default method. `plan` chooses, by `core.costs`, and `script` carries it out."""
