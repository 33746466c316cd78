"""What a realm should hold, and how to get it there."""
