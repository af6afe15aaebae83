"""The `cocoa-server` daemon. It has no Python interface: use `ps.Client`."""
