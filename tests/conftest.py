import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("TOAST_LOGLEVEL", "WARNING")
os.environ.setdefault("MPLBACKEND", "Agg")
