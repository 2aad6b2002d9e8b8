"""The server: the array that beams the power and reads the sum."""
