"""The route for gaps, upscaling and any other operator."""
