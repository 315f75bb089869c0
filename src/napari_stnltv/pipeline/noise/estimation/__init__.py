"""Telling noise from texture: nearly white noise, correlated noise, and the next plane's help."""
