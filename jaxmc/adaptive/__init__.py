"""`adapt` and `auto_integrate`: explore, fit each method, and choose one."""
