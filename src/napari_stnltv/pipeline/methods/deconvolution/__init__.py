"""The route for photons that were blurred."""
