"""What users stored with a release opens in this one, and gives the same answers."""

import copy
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_scsa as ts
from tests.format_1.make import LAYERS, RATIONAL

FOLDER = Path(__file__).parent / "format_1"
TENSORS = torch.load(FOLDER / "tensors.pt", weights_only=True)
every_layer = pytest.mark.parametrize("name", LAYERS)


def assert_gives_its_output(layer, name):
    torch.testing.assert_close(layer(TENSORS[name]["b"]), TENSORS[name]["x"], atol=2e-4, rtol=0)


@every_layer
def test_a_pickled_layer_runs_trains_and_pickles_again(name):
    layer = torch.load(FOLDER / "layers.pt", weights_only=False)[name]
    assert type(layer) is type(LAYERS[name]())
    assert repr(layer) == repr(LAYERS[name]())
    for twin in (layer, pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        assert_gives_its_output(twin, name)
    layer.load_state_dict(TENSORS[name]["state"])
    layer(TENSORS[name]["b"].clone().requires_grad_()).abs().sum().backward()
    assert all(parameter.grad.any() for parameter in layer.parameters())


@every_layer
def test_a_state_dict_loads(name):
    layer = LAYERS[name]()
    layer.load_state_dict(TENSORS[name]["state"])
    assert_gives_its_output(layer, name)


@pytest.mark.parametrize("weights_only", [False, True])
def test_records_load(weights_only):
    with torch.serialization.safe_globals(
        [ts.Solution, ts.Options, ts.Status, ts.ConvergenceWarning]
    ):
        records = torch.load(FOLDER / "records.pt", weights_only=weights_only)
    solution, options, status, warning = records
    assert type(solution) is ts.Solution
    torch.testing.assert_close(vars(solution), TENSORS["solution"])
    assert (options, status, type(warning)) == (RATIONAL, ts.Status.MAX_ITER, ts.ConvergenceWarning)


def test_a_pickle_opens_before_the_library_is_imported():
    code = "import sys, torch; torch.load(sys.argv[1], weights_only=False)"
    for file in ("layers.pt", "records.pt"):
        subprocess.run([sys.executable, "-c", code, FOLDER / file], check=True)


@every_layer
def test_a_pickle_holds_no_cache(name):
    layer = LAYERS[name]()
    layer(TENSORS[name]["b"])
    stored = pickletools.genops(pickle.dumps(layer))
    tensors = sum(isinstance(argument, bytes) for _, argument, _ in stored)
    assert tensors == len([*layer.parameters(), *layer.buffers()])
