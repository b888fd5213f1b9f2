"""One measurement as the user described it, and how a parameter changes that description."""
