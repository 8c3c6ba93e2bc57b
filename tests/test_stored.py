"""What users stored with a release opens in this one, and gives the same answers."""

import copy
import importlib
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_scsa as ts
from tests.format_1 import make as first
from tests.release_c693781 import make as second
from tests.release_c693781.make_double import in_double

FOLDERS = {make: Path(make.__file__).parent for make in (first, second)}
TENSORS = {make: torch.load(FOLDERS[make] / "tensors.pt", weights_only=True) for make in FOLDERS}
DOUBLE = torch.load(FOLDERS[second] / "double.pt", weights_only=True)
every_release = pytest.mark.parametrize("make", FOLDERS, ids=["format_1", "c693781"])
every_layer = pytest.mark.parametrize(
    ("make", "name"),
    [
        pytest.param(make, name, id=f"{folder.name}-{name}")
        for make, folder in FOLDERS.items()
        for name in make.LAYERS
    ],
)


def unpickled(make, file):
    return torch.load(FOLDERS[make] / file, weights_only=False)


def assert_gives_its_output(layer, stored, name=None):
    # Another CPU rounds differently, and by as much as the stored output did.
    rounding = (stored["x"] - DOUBLE[name]).abs().max() if name in DOUBLE else 0
    torch.testing.assert_close(layer(stored["b"]), stored["x"], atol=2e-4 + 2 * rounding, rtol=0)


@pytest.mark.parametrize("name", DOUBLE)
def test_a_layer_that_magnifies_rounding_gives_its_output_in_double_precision(name):
    found = in_double(unpickled(second, "layers.pt")[name], TENSORS[second][name]["b"])
    torch.testing.assert_close(found, DOUBLE[name], atol=1e-8, rtol=0)


@every_layer
def test_a_pickled_layer_runs_trains_and_pickles_again(make, name):
    layer, stored = unpickled(make, "layers.pt")[name], TENSORS[make][name]
    assert type(layer) is type(make.LAYERS[name]())
    assert repr(layer) == repr(make.LAYERS[name]())
    for twin in (layer, pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        assert_gives_its_output(twin, stored, name)
    layer.load_state_dict(stored["state"])
    b = stored["b"].clone().requires_grad_()
    layer(b).abs().square().sum().backward()
    assert all(parameter.grad.any() for parameter in layer.parameters())
    if "grad" in stored:
        assert (b.grad - stored["grad"]).norm() < 2e-3 * stored["grad"].norm()


@every_layer
def test_a_state_dict_loads(make, name):
    layer = make.LAYERS[name]()
    layer.load_state_dict(TENSORS[make][name]["state"])
    assert_gives_its_output(layer, TENSORS[make][name], name)


@every_layer
def test_a_pickle_holds_no_cache(make, name):
    def count(layer):
        stored = pickletools.genops(pickle.dumps(layer))
        return sum(isinstance(argument, bytes) for _, argument, _ in stored)

    layer = make.LAYERS[name]()
    layer(TENSORS[make][name]["b"])
    assert count(layer) == len([*layer.parameters(), *layer.buffers()])


@every_release
@pytest.mark.parametrize("weights_only", [False, True])
def test_records_load(make, weights_only):
    with torch.serialization.safe_globals(
        [ts.Solution, ts.Options, ts.Status, ts.ConvergenceWarning]
    ):
        records = torch.load(FOLDERS[make] / "records.pt", weights_only=weights_only)
    solution, options, status, warning = records
    assert type(solution) is ts.Solution
    stored = TENSORS[first]["solution"] if make is first else TENSORS[second]["exact"]["fit"]
    torch.testing.assert_close(vars(solution), stored)
    assert "3/3 converged" in repr(solution)
    assert (options, status) == (first.RATIONAL, ts.Status.MAX_ITER)
    assert type(warning) is ts.ConvergenceWarning


@every_release
def test_a_pickle_opens_before_the_library_is_imported(make):
    code = "import sys, torch; torch.load(sys.argv[1], weights_only=False)"
    for file in ("layers.pt", "records.pt"):
        subprocess.run([sys.executable, "-c", code, FOLDERS[make] / file], check=True)


@pytest.mark.parametrize("name", second.EXACT)
def test_the_exact_mode_gives_its_recorded_solution(name):
    stored = TENSORS[second]["exact"]
    solution = ts.solve(stored["A"], stored["b"], **second.EXACT[name])
    for field, value in stored[name].items():
        torch.testing.assert_close(getattr(solution, field), value, atol=1e-12, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", second.ESTIMATORS)
def test_a_pickled_estimator_gives_its_output_and_so_does_a_new_one(name):
    A, b = (TENSORS[second]["exact"][key].numpy() for key in "Ab")
    stored, new = unpickled(second, "estimators.pt")[name], second.fitted(name, A, b)
    for estimator, error in ((stored, 1e-9), (new, 1e-3)):
        found = torch.tensor(second.apply(estimator, A, b))
        torch.testing.assert_close(found, TENSORS[second][name], atol=error, rtol=0)


def test_a_checkpoint_gives_its_output():
    layer = ts.load_checkpoint(FOLDERS[second] / "scsafit.ckpt")
    assert_gives_its_output(layer, TENSORS[second]["checkpoint"])


def test_a_checkpoint_with_an_operator_and_a_solve_of_fixed_length_give_their_outputs():
    folder = Path(__file__).with_name("format_2")
    stored = torch.load(folder / "layers.pt", weights_only=False)
    assert_gives_its_output(ts.load_checkpoint(folder / "operator.ckpt"), stored["checkpoint"])
    assert_gives_its_output(stored["fixed"]["layer"], stored["fixed"])
    assert (stored["fixed"]["layer"].solve(stored["fixed"]["b"]).n_iter == 100).all()


@pytest.mark.parametrize(
    ("path", "names"),
    [
        ("solvers", ["solve"]),
        ("solvers.driver", ["ConvergenceWarning", "Options", "Solution", "Status"]),
        ("threshold", ["lambertw", "scsa_threshold"]),
    ],
)
def test_public_names_are_still_where_a_release_had_them(path, names):
    module = importlib.import_module(f"torch_scsa.{path}")
    assert all(getattr(module, name) is getattr(ts, name) for name in names)
    assert getattr(ts, path.partition(".")[0])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_posterior_sources_and_estimators_with_their_evidence_open():
    stored = torch.load(Path(__file__).parent / "with_posterior/stored.pt", weights_only=False)
    torch.testing.assert_close(stored["posterior"].interval(0.9), stored["interval"])
    torch.testing.assert_close(stored["sources"].positions, torch.ones(1))
    _, std = stored["regressor"].predict(stored["X"], return_std=True)
    torch.testing.assert_close(std, stored["std"])
    assert stored["classifier"].inclusion_.argmax() == 0
