"""What needs all the rows at once."""
