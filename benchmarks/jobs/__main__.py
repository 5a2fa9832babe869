import sys

from benchmarks.jobs import print_jobs

sys.exit(not print_jobs(sys.argv[1:]))
