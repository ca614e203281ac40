"""`spark-submit jobs/fit.py ARGUMENTS` takes the arguments of `linkspark fit`."""

import sys

from linkspark.cli import main

if __name__ == "__main__":
    main(["fit", *sys.argv[1:]])
