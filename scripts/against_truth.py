"""Print each method of a fitted model beside the truth of the simulated file that it was fitted to."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import linkspark

simulated, model = sys.argv[1:]
truth = pd.Series(json.loads(Path(simulated, "_truth.json").read_text())["coefficients"])
result = linkspark.load(model)
table = pd.DataFrame({"truth": truth} | {name: method.params for name, method in result.items()}).T
table["error"] = np.linalg.norm(table - truth, axis=1)
print("\nEach method beside the truth (* recommended; error is the distance from the truth)\n")
print(table.rename({result.recommended: f"{result.recommended} *"}).to_string(float_format="{:.4f}".format))
print(f"\nThe report is {model}/report.html")
