"""The chunk loop, and the statistics that it streams."""
