import collections

import jax


class Counted:
    """`f` is the function, and counts the points that each device along the axis "a" evaluates."""

    def __init__(self, function):
        self._seen = []
        self.f = lambda x: (self._mark(1)(jax.lax.stop_gradient(x)), function(x))[1]

    def _mark(self, points):
        """An identity that counts as so many points, times the size of each `vmap` around it."""

        @jax.custom_batching.custom_vmap
        def mark(x):
            record = lambda device: self._seen.append((int(device), points))
            if points > 1:
                jax.debug.callback(record, jax.lax.axis_index("a"))
            return x

        mark.def_vmap(lambda size, batched, x: (self._mark(points * size)(x), True))
        return mark

    def take(self):
        """The counts since the last time."""
        jax.effects_barrier()
        counts = collections.Counter()
        while self._seen:
            device, size = self._seen.pop()
            counts[device] += size
        return counts
