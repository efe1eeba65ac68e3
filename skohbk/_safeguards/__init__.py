"""What takes over when the paper's step stalls. Each part owns its numbers."""
