"""Gives the examples in docstrings the names that the docs import."""

import math

import pytest
import torch

import torch_hjprox as hj


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(math=math, torch=torch, hj=hj, R=hj.regularizers, solvers=hj.solvers)
