"""Each kind of problem, as the few operations that the rest of the package needs from it."""
