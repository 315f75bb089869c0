"""What the formats share: safe writing, blocks, axes, units, our own record and errors."""
