"""What a user holds after a fit. A result is made from one solved model, and may refit it."""
