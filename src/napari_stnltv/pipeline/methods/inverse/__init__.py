"""The route for gaps, blurred photographs and spectra, upscaling and any other operator."""
