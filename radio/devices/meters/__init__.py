"""What feeds a supply: the received samples, the simulated room, or an instrument that reads a rectenna."""
