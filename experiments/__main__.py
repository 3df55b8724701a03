"""`python -m timely_env.experiments` is the `timely` command."""

from timely_env.experiments.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
