"""The `cocoa-worker` daemon. It has no Python interface."""
