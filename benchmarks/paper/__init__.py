"""The experiments of Chierchia et al. (2014). Run ``python -m benchmarks.paper --help``."""
