"""The public way to drive radios without the link: the nodes' own streams, kept running on a thread."""
