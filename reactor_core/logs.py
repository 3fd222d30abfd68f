"""Where the services' logs go."""

import logging
import sys

_OURS = ("reactor_core", "plant_emulator", "controller_service", "reactorloop")


def log_to_stderr(service: str) -> None:
    line = f"%(asctime)s {service:<10} %(levelname)-7s %(message)s"
    logging.basicConfig(stream=sys.stderr, format=line, datefmt="%Y-%m-%d %H:%M:%S", force=True)
    for package in _OURS:
        logging.getLogger(package).setLevel(logging.INFO)
    # It logs a traceback for each event that we handle and report ourselves, such as a lost peer.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
