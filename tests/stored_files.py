"""Readers for the files in compatibility/."""

import csv
import pickle
from pathlib import Path


def unpickled(name):
    return pickle.loads(Path(f"{name}.pickle").read_bytes())


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))
