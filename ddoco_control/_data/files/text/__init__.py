"""Text files: encodings, delimiters, header blocks and serial captures."""
