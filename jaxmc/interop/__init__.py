"""Models from other libraries, as integrands and priors."""
