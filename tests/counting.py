import collections

import jax


class Counted:
    """`f` is the function, and counts the points that each device along the axis "a" evaluates."""

    def __init__(self, function):
        self._seen = []
        mark = jax.custom_batching.custom_vmap(lambda x: x)

        @mark.def_vmap
        def count(size, batched, x):
            record = lambda device: self._seen.append((int(device), size))
            jax.debug.callback(record, jax.lax.axis_index("a"))
            return x, True

        self.f = lambda x: (mark(jax.lax.stop_gradient(x)), function(x))[1]

    def take(self):
        """The counts since the last time."""
        jax.effects_barrier()
        counts = collections.Counter()
        while self._seen:
            device, size = self._seen.pop()
            counts[device] += size
        return counts
