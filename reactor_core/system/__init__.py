"""What both services need of the operating system."""
