"""Making, reading and rewriting the traces of functions, which JAX calls jaxprs."""
