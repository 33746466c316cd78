"""The modules of the pages that are now derived from the operations' declarations."""
