"""Reading raw cells as labels, numbers, durations and dates."""
