"""The route for a blurred stack, or a plane of blurred photons, in a few channels."""
