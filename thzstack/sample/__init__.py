"""Materials, layers and stacks, and the chain that a scan gives them."""
