"""Compares maps with ground truth: analytic scenes, references, and the paper's metrics and studies."""
