"""The command line that the longer vignettes share."""

import argparse
from pathlib import Path


def read_options(description: str | None) -> argparse.Namespace:
    """``small``, ``jobs``, and ``output``, a folder that now exists."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--small", action="store_true", help="few resamples, for a quick look")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    parser.add_argument("--output", type=Path, default=Path("vignette_output"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    return options
