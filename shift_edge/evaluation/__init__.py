"""Maps held against the truth: analytic scenes, references, the paper's metrics, and its studies."""
