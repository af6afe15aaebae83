"""Rows and labels: in memory, from files, and divided into shards."""
