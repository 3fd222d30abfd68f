"""The control laws. Each package has `law.py` (`LAW`) and `synthesis.py` (`synthesize`)."""
