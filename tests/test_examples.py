"""The recovery examples, and the benchmark of accuracy."""

import numpy as np
import pytest
import pywt
import torch
from matplotlib.image import imread

import torch_scsa as ts
from benchmarks import accuracy
from examples import (
    demo,
    direction_of_arrival,
    ecg,
    fourier_image,
    inpainting,
    mri,
    posterior,
    seismic,
    unmixing,
)
from examples._common import snr, tuned_lasso


def quick(script, folder, *more):
    result = script.main(["--quick", "--out", str(folder), *map(str, more)])
    (figure,) = folder.glob("*.png")
    assert imread(figure)[..., :3].std() > 0.05
    return result


def test_the_tuned_lasso_finds_the_best_threshold():
    identity, x = torch.eye(400), ts.problems.make_signals(4, 400, 20)
    b = ts.problems.measure(identity, x, noise_std=0.05)
    best = max(snr(torch.nn.functional.softshrink(b, t), x) for t in np.linspace(0, 0.3, 100))
    found = tuned_lasso(identity, b, lambda estimate: snr(estimate, x))
    assert best - 0.3 < snr(found, x) < best + 0.01


def test_the_demo_beats_the_lasso(tmp_path, capsys):
    lasso, untrained, trained = quick(demo, tmp_path).values()
    assert trained > untrained > lasso + 1 > 15
    assert f"{trained:.1f} dB" in capsys.readouterr().out


def test_inpainting_beats_the_biharmonic_fill(tmp_path):
    biharmonic, *ours = quick(inpainting, tmp_path).values()
    assert min(ours) > biharmonic > 18


def test_the_demo_reads_a_recording(tmp_path):
    path, beats = tmp_path / "ecg.npy", pywt.data.ecg().astype("int16")
    np.save(path, np.concatenate([beats, -beats, beats[:100]]))
    assert ecg.load(path, 2).tolist() == [beats[:512].tolist(), (-beats[:512]).tolist()]
    scores = quick(demo, tmp_path, path)
    assert scores["SCSA"] > scores["Lasso"] + 3 > 15
    np.save(path, beats[:100])
    with pytest.raises(SystemExit, match=r"shape \(100,\)"):
        ecg.main([str(path)])


def test_fourier_images(tmp_path):
    photograph, stars = quick(fourier_image, tmp_path).values()
    assert photograph["SCSA"] > max(photograph["Zero-filled"] + 1, photograph["Lasso"])
    assert stars["SCSA"] > stars["Lasso"] + 3 > stars["Zero-filled"] + 10


def test_seismic_deconvolution_beats_the_lasso(tmp_path):
    scores = quick(seismic, tmp_path)
    assert scores["solve"] > scores["Lasso"] + 3 > 20


def test_directions_are_level_with_root_music_and_the_bound(tmp_path):
    scores = quick(direction_of_arrival, tmp_path)
    assert scores["locate"] < 1.2 * min(scores["Root-MUSIC"], scores["Cramér–Rao bound"])


def test_the_posterior_mean_of_blurred_peaks_beats_solve(tmp_path):
    scores = quick(posterior, tmp_path)
    assert scores["Posterior mean"] > scores["solve"] > 0


def test_unmixing_beats_nnls(tmp_path):
    scores = quick(unmixing, tmp_path)
    assert scores["solve"] > scores["NNLS"] + 6 > 12


def test_mri_predicts_held_out_samples(tmp_path):
    rng = np.random.default_rng(0)
    y, x = np.mgrid[-1:1:54j, -1:1:50j]
    image = (x**2 + y**2 < 0.6) - 0.5 * (abs(x - 0.2) < 0.2) * (abs(y) < 0.3)
    maps = np.stack([np.exp(u * x + v * y + 1j * u * y) for u in (-1, 1) for v in (-1, 1)])
    coils = np.fft.fft2(np.fft.ifftshift(maps * image, (1, 2)), norm="ortho")
    kspace = np.fft.fftshift(coils, (1, 2)) + 0.005 * rng.standard_normal(coils.shape)
    keep = rng.random(image.shape) < 0.4
    keep[15:39, 13:37] = True
    np.save(tmp_path / "kspace.npy", kspace * keep)
    scores = quick(mri, tmp_path, tmp_path / "kspace.npy")
    assert scores.pop("Zero-filled") + 6 < min(scores.values())


def tables(capsys, *argv):
    """The cells below each table's heading."""
    accuracy.main(["--quick", *map(str, argv)])
    parts = [part.splitlines() for part in capsys.readouterr().out.split("## ")[1:]]
    return {part[0]: [row[2:-2].split(" | ") for row in part[4:] if row] for part in parts}


def test_the_accuracy_tables(capsys):
    found = tables(capsys)
    assert [len(rows) for rows in found.values()] == [8, 4, 2, 1, 3]
    assert all(float(row[-1].rstrip("%")) <= 5 for row in found["fit"])
    assert found["noise-free"][0] == ["120", "100.0%"]
    assert all(float(cell) > 36 for row in found["complex"] for cell in row[1:])
    assert all(float(row[3]) > 0 for row in found["ecg"])
    assert 20 < float(found["photographs"][-1][2]) < 50


def test_the_matlab_table_measures_the_distance_to_the_stored_answers(tmp_path, capsys):
    A, b, x = ts.problems.make_problem(40, 80, 4, batch=4, noise_std=0.01, dtype=torch.float64)
    answers = 1.25 * ts.solve(A, b, method="fit", noise_std=0.01).x
    groups = {"sparsity": [4] * 4, "noise_std": [0.01, 0.01, 0.01, 0], "rademacher": [False] * 4}
    arrays = {"A": A, "b": b, "x_true": x, "x_matlab": answers}
    np.savez(tmp_path / "answers.npz", **{k: v.numpy() for k, v in arrays.items()}, **groups)
    (row,) = tables(capsys, "--matlab", tmp_path / "answers.npz", "--only", "matlab")["matlab"]
    assert row[:4] == ["4", "0.01", "Gaussian", "2.0e-01"]
    assert float(row[-1]) > 15
