"""What everything stands on. Nothing here imports from the rest of the package."""
