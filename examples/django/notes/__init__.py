"""The product itself: notes that the people of one tenant share."""
