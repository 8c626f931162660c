"""A user's functions: tracing them, calling them, and the forms `cut` and `black_box`."""
