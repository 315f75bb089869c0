"""What the instrument did to the image, and no variance describes."""
