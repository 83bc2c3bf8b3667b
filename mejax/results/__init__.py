"""What a user holds after a fit. A result may call `fitting` again to refit."""
