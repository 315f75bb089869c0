"""What was asked: settings, axes, the job and its samples, and reports of progress."""
