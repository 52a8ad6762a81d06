"""What users do with a model: sampling, sweeps and validation."""
