"""What a record says about the plant."""
