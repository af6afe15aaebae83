"""Fitting on workers that come and go, and that may answer anything. It does no I/O."""
