"""What users call, and the results they get."""
