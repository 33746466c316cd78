"""What comes next for a run, worked out with no I/O."""
