"""One module for each family of image formats, with its helpers beside it."""
