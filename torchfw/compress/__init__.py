"""Making a trained model smaller and faster. It needs no trainer."""
