"""From the user's frame to sorted arrays, with every message about bad input."""
