"""The examples that train something, and the benchmark of the unrolled layers."""

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from scipy.io import savemat

import torch_scsa as ts
from benchmarks import lista, unrolled
from examples import conv_denoiser, learn_sensing_matrix, train_unrolled


def quick(script, folder, *more):
    result = script.main(["--quick", "--out", str(folder), *more])
    (figure,) = folder.glob("*.png")
    assert imread(figure)[..., :3].std() > 0.05
    return result


def test_training_improves_the_unrolled_fit(tmp_path):
    before, after = quick(train_unrolled, tmp_path)["SCSAFIT"]
    assert after < before - 1


def test_both_denoisers_learn_to_remove_noise(tmp_path):
    psnr = quick(conv_denoiser, tmp_path)
    assert min(psnr["SparseConv2d"], psnr["Soft threshold"]) > psnr["Noisy"] + 4


def test_a_learned_sensing_matrix_beats_a_random_one(tmp_path):
    psnr = quick(learn_sensing_matrix, tmp_path)
    assert psnr["Learned"] > psnr["Random"] + 1


def test_the_benchmark_reads_the_layout_of_the_alista_data(tmp_path, capsys):
    with pytest.raises(SystemExit, match=r"D\.mat is missing"):
        unrolled.main([str(tmp_path)])
    A, _, x = ts.problems.make_problem(250, 500, 0.1, batch=16)
    savemat(tmp_path / "D.mat", {"D": A.double().numpy()})
    np.save(tmp_path / "xtest_n500_p10.npy", x.numpy().T)
    torch.testing.assert_close(unrolled.load(tmp_path), (A, x))
    quick(unrolled, tmp_path, str(tmp_path))
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()]
    errors = [float(row[-2]) for row in rows if row[1:2] == [" 40 dB "]]
    assert len(errors) == 4
    assert max(errors) < -25


def test_alistas_matrix_solves_its_constrained_least_squares():
    A = ts.problems.make_matrix(6, 12, dtype=torch.float64).numpy()
    W = lista.analytic_weights(torch.from_numpy(A)).numpy()
    for a, w in zip(A.T, W.T, strict=True):
        kkt = np.block([[A @ A.T, a[:, None]], [a, 0]])
        np.testing.assert_allclose(w, np.linalg.solve(kkt, np.eye(7)[6])[:6], atol=1e-10)


def test_support_selection_spares_the_largest_entries():
    v = torch.tensor([[3.0, -0.5, -2.0, -4.0], [0.5, 0.2, 0.0, 0.1]])
    assert lista.shrink(v, torch.tensor(1.0), 2).tolist() == [[3, 0, -1, -4], [0, 0, 0, 0]]
