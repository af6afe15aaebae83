"""The training methods, in two halves with no I/O and no clock.

Each family's scripts, which are the server's half, have a folder, and `whole_job` wraps them all in
scaling and one-vs-rest. `node` has the solvers, `kernels` their loops, and `messages` what passes
between the halves.
"""
