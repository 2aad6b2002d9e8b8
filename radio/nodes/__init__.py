"""The server and the sensors. They are the same on every back end, and know only what a radio could."""
