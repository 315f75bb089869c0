"""Whatever RosettaSciIO opens: Raman maps, and the images of electron microscopes."""
