"""Prints the tables of docs/conventional.md."""

import argparse
import warnings

from case_studies.conventional import confidence, linear_programs, published, speed
from pyomo_sborm import SmallSampleWarning

parser = argparse.ArgumentParser(prog="python -m case_studies.conventional", description=__doc__)
parser.add_argument("study", choices=["published", "speed", "linear", "confidence"])
parser.add_argument("--seeds", type=int, help="by default 200 for linear, and 400 for confidence")
options = parser.parse_args()
warnings.simplefilter("ignore", SmallSampleWarning)
{
    "published": published.report,
    "speed": speed.report,
    "linear": lambda: linear_programs.report(options.seeds or 200),
    "confidence": lambda: confidence.report(options.seeds or 400),
}[options.study]()
