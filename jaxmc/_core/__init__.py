"""Private tools that every layer shares: arrays, compiling, numerics, and reading traces."""
