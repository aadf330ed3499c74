"""Install the built wheel, without extras, outside the checkout, and use it as a newcomer would.

With an argument, such as `git+file:///path/to/checkout`, that is installed instead.
"""

import os
import re
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main(scratch: Path, source: str | None) -> None:
    def run(*words: object, cwd: Path = scratch) -> None:
        variables = os.environ | {"LSOC_CACHE": str(scratch / "cache")}
        subprocess.run(
            list(map(str, words)), cwd=cwd, env=variables, check=True, stdout=subprocess.DEVNULL
        )

    venv.create(scratch / "venv", with_pip=True)
    python = scratch / "venv" / "bin" / "python"
    if source is None:
        run(python, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", scratch, ROOT)
        source = str(next(scratch.glob("*.whl")))
        tops = {name.split("/")[0] for name in zipfile.ZipFile(source).namelist()}
        assert {top for top in tops if "dist-info" not in top} == {
            "lsoc_env",
            "policies",
            "experiments",
        }
    run(python, "-m", "pip", "install", "--no-compile", source)
    run(python, "-m", "experiments.run", "exp1", "--quick")
    assert (scratch / "results" / "exp1" / "report.html").is_file()
    loop = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[0]
    run(python, "-c", loop)

    # A researcher's own repository often has folders of these names.
    own = scratch / "own"
    for name in ("policies", "experiments", "configs"):
        (own / name).mkdir(parents=True)
        (own / name / "__init__.py").write_text(
            "raise ImportError('the user’s own package')", "utf-8"
        )
    (own / "configs" / "exp1.toml").write_text("the user's own file")
    run(python, "-c", "import gymnasium; gymnasium.make('lsoc_env:lsoc/Exp1-v0').reset()", cwd=own)
    run(python.with_name("lsoc"), "run", "exp1", "--quick", "--grid", "small", "--jobs", 2, cwd=own)
    assert (own / "results" / "exp1" / "summary.csv").is_file()
    print("The installed package works.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), sys.argv[1] if len(sys.argv) > 1 else None)
