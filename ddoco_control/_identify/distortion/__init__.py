"""What lies between a logged signal and the linear plant: curves, and lost motion."""
