"""All that crosses a network: the wire, its two ends, and starting daemons for one job."""
