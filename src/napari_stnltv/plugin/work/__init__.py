"""What runs in the background. Nothing here touches Qt."""
