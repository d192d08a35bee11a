"""Arrays and random numbers in the forms that XLA runs fastest."""
