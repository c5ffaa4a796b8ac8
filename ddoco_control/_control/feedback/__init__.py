"""What is made of the readings, and the search for its gains."""
