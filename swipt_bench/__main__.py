"""`python -m swipt_bench` is the `swipt` command."""

from swipt_bench.cli.main import main

main()
