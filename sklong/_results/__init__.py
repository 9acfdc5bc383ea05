"""Tables of estimates, summaries and tests."""
