"""The route for an image that is only noisy."""
