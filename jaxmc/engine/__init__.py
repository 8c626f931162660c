"""The work that is done for each point: drawing, weighting, the chunk loop and its derivatives."""
