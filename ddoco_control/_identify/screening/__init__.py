"""What is checked and cleaned in a record before anything is fitted to it."""
