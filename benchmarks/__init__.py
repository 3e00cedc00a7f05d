"""Speed and memory beside the peers, measured in one run: `make bench`, or `make bench ONLY=name`."""
