"""What a run leaves on disk: its folder, its logs and its model."""
