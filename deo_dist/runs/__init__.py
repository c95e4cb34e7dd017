"""What a run leaves behind: its folder, journal, certificate and MLflow record."""
