"""What historians add to a table: tags, and quality columns."""
