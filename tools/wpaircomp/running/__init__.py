"""One experiment from start to end, and writing its folder."""
