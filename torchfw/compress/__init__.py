"""Making a trained model smaller. It needs no trainer."""
