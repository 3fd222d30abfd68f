"""Started by the station, with the number of their socket as its argument."""

import gc
import sys

from reactor_core.system.logs import log_to_stderr
from reactor_core.system.processes import exit_with_parent

if __name__ == "__main__":
    exit_with_parent(grace_wall_s=0.5)
    # Before the imports, which it would slow down while the plant waits for us.
    gc.disable()
    from controller_service.runtime.control import serve_station

    log_to_stderr("control")
    serve_station(int(sys.argv[1]))
