"""Train a scheduler: the same as `swipt train`."""

import sys

from swipt_bench.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
