"""Looking at a result before it is trusted: crops, what they show, remedies and the caveat."""
