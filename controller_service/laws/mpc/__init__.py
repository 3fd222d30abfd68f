"""Offset-free model predictive control: a real-time iteration behind a Kalman filter."""
