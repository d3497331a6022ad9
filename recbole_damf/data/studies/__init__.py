"""Published studies, and the simulator."""
