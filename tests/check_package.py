"""Install the project as a user would, outside the checkout, and use it: `make test-package`.

The wheel is built from the working tree, and the git URL installs the last commit.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CONSTRAINTS = ROOT / "constraints.txt"
ENVIRON = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
PACKAGES = "import importlib.metadata as m; print(*(d.name.lower() for d in m.distributions()))"


def run(*command, cwd, succeeds=True):
    done = subprocess.run(command, cwd=cwd, env=ENVIRON, capture_output=True, text=True)
    if (done.returncode == 0) != succeeds:
        line = " ".join(map(str, command))
        sys.exit(f"{line}\nended with status {done.returncode}\n{done.stdout}{done.stderr}")
    return done


def check(holds, claim, evidence=""):
    if not holds:
        sys.exit(f"FAILED: {claim}\n{evidence}")
    print(f"ok: {claim}", flush=True)


def build_wheel(folder):
    # From a copy, because setuptools would pack whatever an old build/ still holds.
    source = folder / "source"
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.stdout.split("\0"):
        if (ROOT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, source / name)
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", source, cwd=folder)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    modules = {path.relative_to(source).as_posix() for path in source.glob("torch_scsa/**/*.py")}
    wrong = packed ^ {*modules, "torch_scsa/py.typed", "torch_scsa/nn/convnet.pt"}
    check(not wrong, "the wheel holds the modules, py.typed and the weights, and no more", wrong)
    return wheel


def try_as_user(url, folder):
    print(f"Installing {url}", flush=True)
    shutil.copytree(ROOT / "configs", folder / "configs")
    run(sys.executable, "-m", "venv", "env", cwd=folder)
    python, command = folder / "env/bin/python", folder / "env/bin/torch-scsa"

    def install(*what):
        run(python, "-m", "pip", "install", "--no-compile", "-c", CONSTRAINTS, *what, cwd=folder)

    def installed():
        return set(run(python, "-c", PACKAGES, cwd=folder).stdout.split())

    install("torch")
    before = installed()
    install(f"torch-scsa @ {url}")
    added = installed() - before
    check(added | {"numpy"} == {"numpy", "torch-scsa"}, "it adds only NumPy to torch", added)

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    snippets = re.findall(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)
    check(snippets, "the README has a snippet")
    printed = run(python, "-c", snippets[0], cwd=folder).stdout
    print(f"ok: the first snippet runs, and prints {printed.strip()!r}", flush=True)

    (folder / "A.csv").write_text("1,0,0.6\n0,1,0.8\n")
    (folder / "b.csv").write_text("3.0,4.0\n")
    said = run(command, "solve", "A.csv", "b.csv", "--output", "x.csv", cwd=folder).stdout
    check((folder / "x.csv").exists(), "solve needs no extra", said)

    fit = (command, "fit", "--config", "configs/scsafit.yaml", "--trainer.max_steps", "3")
    said = run(*fit, cwd=folder, succeeds=False).stderr
    named = 'pip install ".[train]"' in said and "Traceback" not in said
    check(named, "without its extra, the command says how to install it", said)
    wavelet = "import torch_scsa as ts; ts.operators.Wavelet((64,), 'haar')"
    said = run(python, "-c", wavelet, cwd=folder, succeeds=False).stderr
    named = 'pip install ".[wavelets]"' in said.splitlines()[-1]
    check(named, "without its extra, Wavelet says how to install it", said)

    install(f"torch-scsa[train] @ {url}")
    said = run(*fit, cwd=folder).stdout
    check(any(folder.glob("runs/**/*.ckpt")), "with its extra, fit leaves a checkpoint", said)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # Older versions of pip refuse `name @ git+file:///path`, which has no host.
        git_url = ROOT.as_uri().replace("file://", "git+file://localhost", 1)
        for url in (build_wheel(folder).as_uri(), git_url):
            try_as_user(url, folder / "user")
            shutil.rmtree(folder / "user")


if __name__ == "__main__":
    main()
