"""Measurements of speed, memory and convergence. The Makefile runs them."""
