"""The link's mathematics, with no I/O. The nodes and the model back end both call it."""
