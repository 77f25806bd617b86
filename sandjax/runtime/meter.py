"""A progress bar that leaves the process as it found it."""

import threading

from tqdm import tqdm


class Meter(tqdm):
    """tqdm's own bar would leave a thread running, and fix multiprocessing's start method."""

    monitor_interval, _lock = 0, threading.RLock()
