"""Scheduled retraining: the job file, the gate and the registry."""
