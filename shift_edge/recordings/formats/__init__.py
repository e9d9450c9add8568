"""File formats: point clouds, images, tables and YAML."""
