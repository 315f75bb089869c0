"""The parts of a widget's form. They start no work."""
