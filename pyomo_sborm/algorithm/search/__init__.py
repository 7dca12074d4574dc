"""The state of one search, and the outer loop that both methods share."""
