"""Following a folder while it is written. Nothing here writes, or speaks to a node."""
