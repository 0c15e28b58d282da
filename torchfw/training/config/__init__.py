"""A run's settings: YAML read as plain data, and checked against a schema."""
