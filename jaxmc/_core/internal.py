import equinox as eqx


class InternalModule(eqx.Module):
    """A module whose methods are only ever called, and never passed to a transformation.

    Equinox makes each bound method a pytree, which would take a fifth of a short search's time.
    """

    __getattribute__ = object.__getattribute__
