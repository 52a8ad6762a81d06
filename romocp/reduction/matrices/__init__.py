"""What the error bound needs, found from the matrices alone, for blocks from another code."""
