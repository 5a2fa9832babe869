"""Run with -m, these scripts give everyone one core, and leave OpenBLAS free to choose its best kernels."""

import os
import sys

if sys.argv[0] == "-m" and "numpy" not in sys.modules:  # not so under asv, which times threads too
    os.environ |= dict.fromkeys(
        ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
    )
    os.environ.pop("OPENBLAS_CORETYPE", None)
    os.environ.pop("OPENBLAS_L2_SIZE", None)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
