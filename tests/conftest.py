import os

# Tests run two at a time and start processes of their own, so none may spin on a second core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
