"""What the data say of their noise: its level, its defects, and the channels' subspace."""
