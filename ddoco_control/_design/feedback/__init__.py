"""What is made of the readings: the three kinds of feedback."""
