"""Restore multichannel images from noise, blur and missing samples."""
