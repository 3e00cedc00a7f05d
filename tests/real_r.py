"""A running R process that tests send code and data to."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd


class R:
    def __init__(self, folder):
        self.request = folder / "request.json"
        command = ["Rscript", "--vanilla", Path(__file__).with_name("peer.R"), self.request]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        if self.process.stdout.readline().strip() != "ready":
            raise OSError("R could not load its packages")

    def __call__(self, code, **values):
        """Evaluate `code` with `values` as variables, and return its value through JSON."""
        payload = {"code": code, "values": {name: _encode(value) for name, value in values.items()}}
        self.request.write_text(json.dumps(payload))
        print(file=self.process.stdin, flush=True)
        reply = json.loads(self.process.stdout.readline())
        if "error" in reply:
            raise RuntimeError(f"R: {reply['error']}")
        return reply["value"]

    def array(self, code, **values):
        return np.array(self(code, **values), dtype=float)

    def dataset(self, name, package):
        """One of an R package's data sets, with its factors' levels and ordering."""
        columns = self("describe_columns(get(data(list = name, package = package)))", name=name, package=package)
        return pd.DataFrame(
            {
                name: pd.Categorical(part["values"], part["levels"], part["ordered"])
                if "levels" in part
                else np.array(part["values"], dtype=float)
                for name, part in columns.items()
            }
        )

    def close(self):
        self.process.communicate()


def _encode(value):
    if isinstance(value, pd.DataFrame):
        return {"columns": {name: _encode_column(column) for name, column in value.items()}}
    return {"plain": value.tolist() if isinstance(value, np.ndarray) else value}


def _encode_column(column):
    encoded = {"values": column.astype(object).where(column.notna(), None).tolist()}
    if isinstance(column.dtype, pd.CategoricalDtype):
        encoded |= {"levels": column.cat.categories.tolist(), "ordered": bool(column.cat.ordered)}
    return encoded
